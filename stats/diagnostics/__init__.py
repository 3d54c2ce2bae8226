"""Statistical tests behind the data-quality checks: sample ratio mismatch (SRM), ramps, outages and late logs."""
