# Optimizely's sample of its own export: decisions and events in folders of their own, with simulated behaviour.
name: optimizely
units: {path: data/optimizely/type=decisions/**/*.parquet, preset: optimizely, experiment: "18786493712"}
events:
  log: {path: data/optimizely/type=events/**/*.parquet, preset: optimizely}
control: "18802093142"
segments: [attributes.browser]
metrics:
  bought: {events: log, aggregate: any, where: "event = 'purchase'"}
  added: {events: log, aggregate: any, where: "event = 'add_to_cart'", role: secondary}
