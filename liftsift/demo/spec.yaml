# Written by `liftsift demo`, which replaces this file each time. Copy it before you change it.
name: demo
description: >-
  Generated data with known effects. one_page loads faster and sells more on slow connections, which are common in
  Brazil. upsell raises the value of an order, and refunds. Both were ramped up after three days.

units: {path: exposures.parquet, id: user_id, variant: arm, time: exposed_at, noun: customer}
events:
  orders: {path: orders.parquet, id: user_id, time: placed_at}
  visits: {path: visits.parquet, id: user_id, time: visited_at}
  club: {path: club.parquet, id: user_id, time: at}

control: current
start: 2026-03-02
end: 2026-03-29
pre_period: 28d

metrics:
  revenue: {label: Revenue, unit: €, events: orders, aggregate: sum, column: amount, where: "status = 'paid'", estimator: weighted}
  refunds: {label: Refunds, events: orders, aggregate: count, where: "status = 'refunded'", role: guardrail, better: lower, margin: 35%}
  load_p90: {label: "Page load, p90", unit: ms, events: visits, aggregate: quantile, column: load_ms, quantile: 0.9, role: secondary, better: lower}
  joined_club:
    label: Joined the club
    role: secondary
    funnel:
      - {events: club, where: "step = 'offer'"}
      - {events: club, where: "step = 'form'"}
      - {events: club, where: "step = 'joined'"}
  orders: {label: Orders, events: orders, aggregate: count, where: "status = 'paid'", role: secondary}
  order_value: {label: Order value, unit: €, ratio: [revenue, orders], role: secondary}
  active_days: {label: Active days, events: visits, aggregate: active_days, role: secondary}

segments: [platform, country]
factors: [platform, country, connection]
expectations:
  - {type: expect_column_values_to_be_between, source: orders, column: amount, min_value: 0, name: no_negative_amounts}
