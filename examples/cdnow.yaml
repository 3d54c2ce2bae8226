# CDNOW's purchases (Fader and Hardie): an event log with no experiment, for `liftsift aa` and `liftsift power`.
name: cdnow
units: {path: data/cdnow.txt, id: customer_id}
events:
  orders: {path: data/cdnow.txt, id: customer_id, time: date}
start: 1997-10-01
end: 1997-12-30
pre_period: 182d
metrics:
  revenue: {events: orders, aggregate: sum, column: dollar_value, estimator: weighted}
