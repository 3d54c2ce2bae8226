# Google's Merchandise Store sample: nested GA4 events with no experiment, for `liftsift aa` and `liftsift power`.
name: ga4
units: {path: data/ga4_events.parquet, preset: ga4}
events:
  log: {path: data/ga4_events.parquet, preset: ga4}
metrics:
  bought: {events: log, aggregate: any, where: "event = 'purchase'"}
  revenue: {events: log, aggregate: sum, column: event_params.value, where: "event = 'purchase'"}
