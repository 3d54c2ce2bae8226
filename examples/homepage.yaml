# Udacity's homepage test: one file holds both the exposures (views) and the events (clicks).
name: homepage
units: {path: data/homepage_actions.csv, id: id, variant: group, time: date, where: "action = 'view'"}
events:
  actions: {path: data/homepage_actions.csv, id: id, time: date}
control: control
metrics:
  clicked: {events: actions, aggregate: any, where: "action = 'click'"}
