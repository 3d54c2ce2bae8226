# Tactile Entertainment's test of moving a game's first gate. TRUE and FALSE count as 1 and 0.
name: cookie-cats
units: {path: data/cookie_cats.csv, id: userid, variant: version}
control: gate_30
allocation: {gate_30: 1, gate_40: 1}
metrics:
  day_7: {column: retention_7}
  day_1: {column: retention_1, role: secondary}
  rounds: {column: sum_gamerounds, role: secondary}  # One extreme player dominates this metric, so a check warns.
  capped_rounds: {column: sum_gamerounds, cap: p99, role: secondary}
