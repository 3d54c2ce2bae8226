# Udacity's free-trial screener: daily totals, in a file for each variant. The last 14 days have no outcomes yet.
name: udacity
totals: {path: data/udacity/*.csv, variant: _file, units: Clicks, time: Date}
control: control_data
metrics:
  enrolled: {column: Enrollments, better: lower}
  paid: {column: Payments, role: guardrail, margin: 6%}
  clicked: {column: Clicks, units: Pageviews, role: secondary}
