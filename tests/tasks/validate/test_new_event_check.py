import re
import subprocess
import sys
from pathlib import Path

import pytest

MANUAL = Path(__file__).parents[3] / "docs" / "developing.md"
READOUT = """
import liftsift
from shoppers import shoppers, shoppers_spec

data = shoppers(500)
log = data["log"]
log.loc[log.index[log["at"] >= "2026-03-01"][:7], "amount"] = -1
checks = liftsift.analyze(shoppers_spec(), data=data).checks.set_index("name")
print(*checks.loc["negative_amounts", ["status", "count"]])
"""


@pytest.mark.slow
def test_the_manuals_example_check_runs_with_no_other_change():
    """In a process of its own, since a subclass cannot be unregistered."""
    (diff,) = (block for block in re.findall(r"```diff\n(.*?)```", MANUAL.read_text(), re.S) if "EventCheck" in block)
    module = "\n".join(line[1:] for line in diff.splitlines() if not line.startswith(("+++", "---")))
    support = Path(__file__).parents[2] / "support"
    run = subprocess.run(
        [sys.executable, "-c", module + READOUT], cwd=support, capture_output=True, text=True, check=False
    )
    assert run.stdout.split() == ["warn", "7"], run.stderr
