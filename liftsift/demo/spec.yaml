# Written by `liftsift demo`, which replaces this file each time. Copy it before you change it.
name: demo
description: >-
  Generated data, not a real experiment. The true effects are known: one_page raises orders by 15%;
  upsell raises the value of an order by 12% and refunds by 60%; neither changes visits.
  Every user gets the same lift, so heavier users gain more.

units: {path: exposures.parquet, id: user_id, variant: arm, time: exposed_at}
events:
  orders: {path: orders.parquet, id: user_id, time: placed_at}
  visits: {path: visits.parquet, id: user_id, time: visited_at}

control: current
allocation: {current: 0.4, one_page: 0.3, upsell: 0.3}
start: 2026-03-02
end: 2026-03-29
pre_period: 28d

metrics:
  revenue: {events: orders, aggregate: sum, column: amount, where: "status = 'paid'", estimator: weighted}
  bought_in_a_week: {events: orders, aggregate: any, window: 7d, covariates: [platform, country, plan]}
  refunds: {events: orders, aggregate: count, where: "status = 'refunded'", role: guardrail, better: lower, margin: 0.35}
  orders: {events: orders, aggregate: count, where: "status = 'paid'", role: secondary}
  order_value: {ratio: [revenue, orders], role: secondary}
  active_days: {events: visits, aggregate: active_days, role: secondary}

segments: [platform, country, plan]
expectations:
  - {type: expect_column_values_to_be_between, source: orders, column: amount, min_value: 0, name: no_negative_amounts}
