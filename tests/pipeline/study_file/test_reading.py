import codecs
from pathlib import Path, PureWindowsPath

import pytest

from pipeline import StudyError, read_battery_settings, read_study, study_template
from pipeline.kinds import KINDS
from pipeline.study_file.reading import named_files, parse_overrides, parse_ranges, study_text
from pipeline.study_file.template import key_reference
from pipeline.study_file.toml_text import parse_value, portable_path

ROOT = Path(__file__).parents[3]
FEEDER = '[feeder]\npath = "a.dss"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, **overrides):
        path = tmp_path / "study.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_study(path, overrides)

    return read


@pytest.mark.parametrize("kind", KINDS)
def test_a_template_holds_the_defaults_and_survives_being_written_out(read, kind):
    study = read(study_template(kind))
    given = {key: value for key, value in study if type(study).model_fields[key].is_required()}
    assert study == type(study)(**given)
    assert read(study_text(study)) == study


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_each_example_is_a_valid_study_whose_files_exist(path):
    assert all(file.exists() for _, file in named_files(read_study(path)))


def test_the_key_reference_is_current():
    assert (ROOT / "docs/keys.md").read_text("utf-8") == key_reference(), (
        "run: feederworth keys > docs/keys.md"
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("cp1252"),
    ],
)
def test_a_study_reads_the_same_however_it_was_saved(read, save):
    text = f"# Süd, in €\nseed = 7\n{FEEDER}"
    assert read(save(text)) == read(text)


def test_a_code_page_in_a_value_is_refused_by_line(read):
    with pytest.raises(StudyError, match=r"line 2.*UTF-8"):
        read(f'# £\ncurrency = "£"\n{FEEDER}'.encode("cp1252"))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"data\Master.dss"', "data/Master.dss"),
        (r'"data\new\feeder.dss"', "data/new/feeder.dss"),
        (r'"data\\new.dss"', "data/new.dss"),
        (r"'data\users\new.dss'", "data/users/new.dss"),
        (r'"data\users\new.dss"  # a "quoted" comment', "data/users/new.dss"),
    ],
)
def test_windows_paths_are_read_relative_to_the_study(read, tmp_path, written, meant):
    assert read(f"[feeder]\npath = {written}\n").feeder.path == tmp_path.resolve() / meant


@pytest.mark.parametrize("share", ["models", "feeders"])  # TOML has an escape \f, and no \m
@pytest.mark.parametrize(
    "written",
    [
        r"'\\nas\{}\new.dss'",
        r'"\\nas\{}\new.dss"',
        r'"\\\\nas\\{}\\new.dss"',
        r'"\\\\nas\{}\new.dss"',
        r'"//nas/{}/new.dss"',
        r"\\nas\{}\new.dss",
        r"\\\\nas\\{}\\new.dss",
    ],
)
def test_a_network_path_keeps_its_server_and_share(written, share):
    path = PureWindowsPath(portable_path(parse_value(written.format(share))))
    assert path.parts == (f"\\\\nas\\{share}\\", "new.dss")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{FEEDER}[valuation]\npahts = 3", r"valuation\.pahts\. Did you mean valuation\.paths\?"),
        (f"{FEEDER}[cost]\n", r"Did you mean costs\?"),
        (f"{FEEDER}[tariff]\nperiods = [{{ form = '07:00' }}]", r"tariff\.periods\.0\.from"),
        (f"{FEEDER}[costs]\nline_per_m = -1", r"costs\.line_per_m must be greater .* not -1"),
        (f"{FEEDER}[costs]\nline_per_m = nan", r"costs\.line_per_m .*finite"),
        (f"{FEEDER}[costs]\nline_per_m = true", "must be a number, not true"),
        (f"{FEEDER}[valuation]\ndiscount_rate = 6", r"valuation\.discount_rate"),
        (f"{FEEDER}[valuation]\npaths = 10_000_000", r"valuation\.paths .*100000"),
        (f"{FEEDER}[uncertainty]\npv_share = {{ start = 50 }}", "write 0.5 for 50%"),
        (f"{FEEDER}[households]\nmeters = ['a']\nmodel = 'b'", "not both"),
        ("seed = 1", r"feeder\.path is missing"),
        ('kind = "battery-incentives"', r"Did you mean battery-incentive\?"),
        ("format = 99", "Upgrade"),
        ("seed = 1\nseed 2", r"line 2.*\n  seed 2"),
    ],
)
def test_a_bad_study_is_refused_with_its_cause(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text)


def test_part_of_an_inline_table_keeps_the_rest_of_its_default(read):
    price = read(FEEDER, **{"uncertainty.battery_price.start": 400}).uncertainty.battery_price
    assert (price.start, price.drift, price.volatility) == (400, -0.082, 0.04)


def test_set_takes_toml_values_and_bare_strings(read):
    words = ["valuation.paths=50", "battery.policy=dp", "title=a=b", "costs={ utility_share = 1 }"]
    study = read(FEEDER, **parse_overrides(words))
    assert (study.valuation.paths, study.battery.policy) == (50, "dp")
    assert (study.title, study.costs.utility_share) == ("a=b", 1)
    assert parse_ranges(["a=1,2.5", "b=dp, pfa"]) == {"a": [1, 2.5], "b": ["dp", "pfa"]}


def test_a_path_on_the_command_line_that_could_mean_two_files_is_refused(
    read, tmp_path, monkeypatch
):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    Path("b.dss").touch()
    assert read(FEEDER, **{"feeder.path": "b.dss"}).feeder.path == Path("b.dss").resolve()
    (tmp_path / "b.dss").touch()
    with pytest.raises(StudyError, match="both"):
        read(FEEDER, **{"feeder.path": "b.dss"})


def test_patterns_match_inside_a_folder_whose_name_looks_like_one(tmp_path):
    folder = tmp_path / "homes [2024]"
    folder.mkdir()
    for name in ("b.csv", "a.csv"):
        (folder / name).touch()
    (folder / "study.toml").write_text(f'{FEEDER}[households]\nmeters = "*.csv"')
    found = named_files(read_study(folder / "study.toml").households)
    assert [path.name for _, path in found] == ["a.csv", "b.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".".join("a" * 30_000) + " = 1", "line 1: .* at most 20 deep"),
        ("[" + ".".join("a" * 30_000) + "]", "at most 20 deep"),
        ("seed = 1\na = " + "[" * 5000 + "]" * 5000, "line 2: .* at most 20 deep"),
        ("a = " + "{a = " * 5000 + "1" + "}" * 5000, "at most 20 deep"),
        ("a = [" + "1," * 200_000 + "]", "more than 200,000 values"),
        ("#" * 10_000_001, "over 10 MB"),
        ("seed\xa0= 1", r"line 1.* non-breaking space \(U\+00A0\)"),
        ("title = “a”", "left double quotation mark"),
        (FEEDER + 'transformer_kva = "big"', "kva must be a number or a table, not 'big'.$"),
        (FEEDER + 'transformer_kva = { tx = "big" }', "kva.tx must be a number, not 'big'.$"),
    ],
    ids=lambda value: value[:24],
)
def test_excess_and_odd_values_are_refused_in_plain_words(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text)


def test_set_changes_one_item_of_a_default_list(read):
    usual = read(FEEDER).battery.sizes
    first, *rest = read(FEEDER, **{"battery.sizes.0.power_kw": 5}).battery.sizes
    assert (first.power_kw, first.capacity_kwh, *rest) == (5, usual[0].capacity_kwh, *usual[1:])
    with pytest.raises(StudyError, match=f"has {len(usual)} items, counted from 0"):
        read(FEEDER, **{"battery.sizes.9.power_kw": 5})


def test_battery_settings_are_read_from_a_study_with_keys_of_its_own(tmp_path):
    (tmp_path / "study.toml").write_text(f'{FEEDER}[battery]\nuptake = 0.5\npolicy = "dp"')
    assert read_battery_settings(tmp_path / "study.toml").battery.policy == "dp"
