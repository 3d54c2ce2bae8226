import json

import jsonschema
import pytest
import yaml

from liftsift import InputError
from liftsift.spec import load_spec
from liftsift.spec.json_schema import json_schema
from support import ROOT

HEAD = "units: {path: u.csv, variant: arm, id: id, time: at}\ncontrol: a\nevents: {log: {path: e.csv, id: id}}\n"
METRIC = "metrics: {y: {column: y}}\n"


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("metrics:\n  y: {colum: y}", r'line 5: metrics.y.colum: unknown key. Did you mean "column"\?'),
        ("metrics: {y: {column: y, role: primay}}", r'Did you mean "primary"\?'),
        ("metrics: {y: {column: y, margin: 0.1, role: secondary}}", "applies to guardrails and primary"),
        ("metrics: {y: {column: y, estimator: adjusted}}", "needs `covariates`"),
        ("metrics: {y: {column: y, scale: absolute}}", "need a `variance` column"),
        ("metrics: {y: {column: y, variance: y}}", "the experiment can change it"),
        ("metrics: {y: {column: y, variance: v, weights: unit, strata: 3}}", "does not apply to `weights: unit`"),
        ("metrics: {y: {column: y, estimator: stratified}}", "needs the columns to `stratify` by"),
        ("metrics: {y: {column: y, covariates: [arm]}}", "the experiment can change it"),
        ("metrics: {y: {column: y, cap: p101}}", "is not a cap"),
        ("metrics: {y: {events: logs, aggregate: any}}", r'Did you mean "log"\?'),
        ("metrics: {y: {events: log, aggregate: sum}}", "needs a `column`"),
        ("metrics: {y: {events: log, aggregate: any, window: 7}}", "is not a duration"),
        ("metrics: {y: {events: log, aggregate: any, window: 7d}}", "needs the events' times"),
        ("metrics: {y: {ratio: [y, z]}}", "itself a ratio"),
        ("metrics: {y: {column: y, where: 'y > (SELECT 1)'}}", "cannot be used in a filter"),
        ("metrics: {y: {column: y, where: \"getenv('HOME') = 'x'\"}}", "cannot be used in a filter"),
        ("metrics: {y: {column: y, where: 'y > 1; DROP TABLE cohort'}}", "must be one SQL expression"),
        ("metrics:\n  y: {column: y}\n  y: {column: z}", 'line 6: .* "y" is repeated'),
        ("metrics: [y", "not valid YAML"),
        ("", "name at least one metric"),
        (METRIC + "timezone: Europe/Berln", r'Did you mean "Europe/Berlin"\?'),
        (METRIC + "start: 2026-03-02\nend: 2026-03-01", "is not after `start`"),
        (METRIC + "end: 28 March", "is not a date or time"),
        (METRIC + "allocation: {b: 1, c: 1}", "is not in `allocation`"),
        (METRIC + "fdr: {alpha: 5}", "less than or equal to 0.5"),
        (METRIC + "expectations: [{type: expect_column_values_to_be_unqiue, column: y}]", "Did you mean"),
    ],
)
def test_a_wrong_spec_names_the_cause(rest, message, tmp_path):
    (tmp_path / "s.yaml").write_text(HEAD + rest)
    with pytest.raises(InputError, match=rf"s\.yaml.*{message}"):
        load_spec(tmp_path / "s.yaml")


def test_an_included_file_can_be_changed_key_by_key_and_keeps_its_own_paths(tmp_path):
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared" / "metrics.yaml").write_text(
        "events: {orders: {path: orders.csv, id: id}}\n"
        "metrics: {orders: {events: orders, aggregate: count}, unwanted: {column: z}}"
    )
    (tmp_path / "s.yaml").write_text(HEAD + "include: shared/metrics.yaml\nmetrics: {orders: {cap: 5}, unwanted: }")
    spec = load_spec(tmp_path / "s.yaml")
    assert list(spec.metrics) == ["orders"]
    assert (spec.metrics["orders"].aggregate, spec.metrics["orders"].cap) == ("count", 5)
    assert spec.folder / spec.events["orders"].path == tmp_path / "shared" / "orders.csv"


def test_the_published_schema_is_current():
    assert json.loads((ROOT / "docs" / "spec.schema.json").read_text()) == json_schema(), "run `make schema`"


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [*sorted(ROOT.glob("examples/*.yaml")), ROOT / "liftsift/demo/spec.yaml"], ids=lambda path: path.name
)
def test_the_schema_accepts_real_specs_and_refuses_a_typo(path):
    content = json.loads(json.dumps(yaml.safe_load(path.read_text()), default=str))
    jsonschema.validate(content, json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**content, "metircs": {}}, json_schema())


def test_any_key_can_be_included_and_later_files_override_earlier_ones(tmp_path):
    (tmp_path / "team").mkdir()
    (tmp_path / "base.yaml").write_text(
        "units: {path: all.csv, id: id, variant: arm, experiment_column: test}\ncontrol: a\n"
        "fdr: {alpha: 0.1, method: bh}\nallocation: {a: 1, b: 1}\nmetrics: {y: {column: y}}"
    )
    (tmp_path / "team" / "team.yaml").write_text("include: ../base.yaml\nowner: growth\nfdr: {alpha: 0.2}")
    (tmp_path / "s.yaml").write_text("include: team/team.yaml\nunits: {variant: group}\ntags: [2026, q1]")
    spec = load_spec(tmp_path / "s.yaml")
    assert (spec.owner, spec.tags, spec.fdr.alpha, spec.fdr.method) == ("growth", ["2026", "q1"], 0.2, "bh")
    assert (spec.units.variant, spec.units.experiment) == ("group", "s")
    assert (spec.folder / spec.units.path).resolve() == tmp_path / "all.csv"


@pytest.mark.parametrize(
    ("shared", "words"),
    [
        ("name: all", r"base\.yaml, line 1: name"),
        ("include: s.yaml", "includes itself|circle|cycle"),
        ("\nctrl: a", r"base\.yaml, line 2"),
    ],
)
def test_an_error_in_an_included_file_names_that_file(shared, words, tmp_path):
    (tmp_path / "base.yaml").write_text(shared)
    (tmp_path / "s.yaml").write_text(HEAD + "include: base.yaml\nmetrics: {y: {column: y}}")
    with pytest.raises(InputError, match=words):
        load_spec(tmp_path / "s.yaml")
