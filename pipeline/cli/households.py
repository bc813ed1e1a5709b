"""The commands that fit the household synthesiser and draw homes from it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.meters import MeterFiles, TracesOut, print_notices, with_meter_options

if TYPE_CHECKING:
    from profiles import HouseholdModel, MeterOptions

MOST_HOMES = 20_000

Seed = Annotated[int, typer.Option(min=0, metavar="S", help="The same seed gives the same result.")]
WeatherFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--weather",
        metavar="FILE",
        help="Daily or hourly weather, or EPW, that covers the metered years. Repeat for more.",
    ),
]
Site = Annotated[
    tuple[float, float] | None,
    typer.Option(
        metavar="NORTH EAST",
        help="The homes' latitude and longitude, for modelling PV where none was metered.",
    ),
]


def _share(what: str) -> Any:
    return typer.Option(metavar="SHARE", help=f"The share of homes with {what}: 0.3 is 30%.")


@with_meter_options
def synthesise(
    out: TracesOut,
    options: "MeterOptions",
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="Meter files, a model from `fit`, builtin:sydney (the default) or builtin:london.",
        ),
    ] = None,
    homes: Annotated[
        int, typer.Option(min=1, max=MOST_HOMES, metavar="N", help="How many homes to draw.")
    ] = 100,
    seed: Seed = 0,
    mean_pv_kw: Annotated[
        float | None,
        typer.Option(metavar="KW", help="Scale PV to this mean size; by default, as metered."),
    ] = None,
    ev_share: Annotated[float | None, _share("an electric car")] = None,
    heat_pump_share: Annotated[float | None, _share("a heat pump")] = None,
    weather: WeatherFiles = None,
    site: Site = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of a study's [ev] or [heat_pump], households.warming_c or "
            "households.shared_weather: ev.timer_share=0.5. Repeatable.",
        ),
    ] = None,
) -> None:
    """Draw a year of synthetic homes that share their weather."""
    import numpy as np

    import profiles
    from pipeline.stages.synthesis import read_synthesis_settings

    profiles.HouseholdModel.check_draw(homes, mean_pv_kw)
    profiles.check_traces_path(out)
    settings = read_synthesis_settings(assignments)
    if inputs := [file for file in [*(files or []), *(weather or [])] if not _is_builtin(file)]:
        profiles.check_not_input(out, inputs)
    model = _model(files or [], options, weather, site).warmed(settings.households.warming_c)
    given = {"ev": ev_share, "heat_pump": heat_pump_share}
    shares = {name: share for name, share in given.items() if share is not None}
    traces, columns = profiles.synthesise_in_parts(
        model,
        homes,
        np.random.default_rng(seed),
        mean_pv_kw,
        shares=shares,
        appliances=settings.appliances,
        shared_weather=settings.households.shared_weather,
    )
    profiles.write_traces(traces, out, columns)
    print_notices(model.describe_weather())
    print_notices(settings.appliances[name].describe() for name in shares if shares[name])
    print(
        f"Homes:  {homes:,}, with a mean of {traces.demand_kw.mean(dtype=float) * 8760:,.0f} kWh "
        f"a year and {traces.pv_size_kw.mean():.1f} kW of PV"
    )
    print(f"Peak:   {traces.demand_kw.mean(axis=0).max():.2f} kW of demand per home")
    if model.credit:
        print(f"Source: {model.credit}")
    print(f"Traces: {out}")


@with_meter_options
def fit(
    files: MeterFiles,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The file to write: .safetensors.")],
    options: "MeterOptions",
    seed: Seed = 0,
    credit: Annotated[
        str, typer.Option(metavar="TEXT", help="Whose readings these are; kept in the model.")
    ] = "",
    weather: WeatherFiles = None,
    site: Site = None,
) -> None:
    """Fit the household synthesiser, and save a model that holds no readings."""
    from profiles import ProfileError, compare_households

    if out.is_dir() or out.suffix.lower() != ".safetensors":
        raise ProfileError(f"{out}: a model is one .safetensors file. Give --out such a name.")
    model = _fit(files, options, weather, site, seed, credit)
    model.save(out)
    print_notices(model.describe_weather())
    print(compare_households(model).describe())
    print(f"Model: {out}")


def _model(
    files: list[Path],
    options: "MeterOptions",
    weather: list[Path] | None,
    site: tuple[float, float] | None,
) -> "HouseholdModel":
    from dataclasses import replace

    from profiles import ProfileError, builtin_households, load_households

    saved = [file for file in files if _is_builtin(file) or _is_safetensors(file)]
    if files and not saved:
        # The seed is `fit`'s default, so that every --seed draws from one and the same model.
        return _fit(files, options, weather, site, seed=0)
    if len(files) > 1:
        raise ProfileError(f"{saved[0]} is a fitted model. Give it alone, or only meter files.")
    if weather or site:
        raise ProfileError("--weather and --site are for fitting, so give them with meter files.")
    model = load_households(saved[0]) if saved else builtin_households()
    if options.timezone and model.timezone not in (None, options.timezone):
        raise ProfileError(
            f"{saved[0] if saved else 'The built-in model'} describes homes in {model.timezone}, "
            f"not {options.timezone}. Leave out --timezone, or give meter files from there."
        )
    if options.model_dump(exclude={"timezone"}, exclude_defaults=True):
        print_notices(
            ["Options for meter files are not used with a fitted model. Traces are half-hourly."]
        )
    print_notices(model.notices)
    return replace(model, timezone=model.timezone or options.timezone)


def _is_builtin(path: Path) -> bool:
    return str(path).startswith("builtin:")


def _is_safetensors(path: Path) -> bool:
    """Whether a file is named or begins like a safetensors file, sound or not."""
    if path.suffix.lower() == ".safetensors":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


def _fit(
    files: list[Path],
    options: "MeterOptions",
    weather: list[Path] | None,
    site: tuple[float, float] | None,
    seed: int,
    credit: str = "",
) -> "HouseholdModel":
    import numpy as np

    from profiles import ProfileError, fit_households, read_meters, read_weather

    if site and not weather:
        raise ProfileError("--site is for modelling PV from the weather, so give --weather too.")
    record = read_weather(weather) if weather else None
    reading = read_meters(files, options)
    print_notices(reading.notices)
    try:
        rng = np.random.default_rng(seed)
        model = fit_households(reading.traces, rng, credit, weather=record, site=site)
    except ProfileError as error:
        others = f" and {len(files) - 1} more" if len(files) > 1 else ""
        raise ProfileError(f"{files[0]}{others}: {error}") from None
    print_notices(model.notices)
    return model
