"""Damage our own feeder, study or weather files, and list what is neither read nor refused.

    python benchmarks/fuzz_readers.py {feeders,studies,weather} FOLDER [--minutes 15] [--seed 0]

Each input is read in a process of its own, with a cap on time and memory, so that a crash or a hang
in OpenDSS is a finding too. Each such input is kept in FOLDER. No input
names a path outside it. Linux only.
"""

import argparse
import faulthandler
import os
import random
import re
import resource
import runpy
import signal
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CPU_SECONDS = 10
MORE_BYTES = 2 * 2**30
LEAVES_THE_FOLDER = re.compile(r"[/\\]|\.\.(?!\*)|[\"']~")
NUMBERS = [
    *("0", "-1", "1", "2", "3", "4", "7", "0.5", "-0.1", "1e-30", "1e30", "1e308", "1e999"),
    *("nan", "inf", "-inf", "999", "100000", "2147483647", "-2147483648", "9" * 30),
]
VALUES = [
    *NUMBERS,
    *("[]", '""', "[0]", "[1, 2]", "[0, 0, 0]", "[-1, 1e30, 3, 4, 5]", "[[1]]", "{}", "{a = 1}"),
    *("true", "false", "yes", "no", "none", '"x"', "2024-01-01", "12:00:00", "é", '"\0"'),
]
MARKS = [*"[](){}\"'=,.|!#~@*\n\r\t \0\xa0\ufeff", '"""', "[" * 2000, "a." * 2000]


def feeders():
    """The seeds, a maker of new lines, and the reader."""
    from networks import read_feeder
    from networks.opendss.syntax import vocabulary

    tests = ROOT / "tests" / "networks"
    models = runpy.run_path(str(tests / "conftest.py"))["MODELS"]
    additions = runpy.run_path(str(tests / "opendss" / "test_models.py"))["ADDITIONS"]
    seeds = [*models.values(), *(models["street"] + text for text in additions.values())]
    seeds += [path.read_text() for path in sorted(tests.rglob("*.dss"))]
    words = vocabulary()

    def new_line(rng, text):
        elements = re.findall(r"(?i)new (\w+)\.(\w+)", text) or [("line", "a")]
        kind, name = rng.choice(elements)
        other = ".".join(rng.choice(elements))

        def value():
            return rng.choice([rng.choice(VALUES), other, other.partition(".")[2], "a", "a.1"])

        choice = rng.random()
        if choice < 0.1:
            return f"Set {rng.choice(words.options.words)}={value()}"
        if choice < 0.25:
            return f"{rng.choice(words.commands.words)} {rng.choice([other, value()])} {value()}"
        verb = "Edit"
        if choice < 0.5:
            verb, kind, name = "New", rng.choice(list(words.properties)), "x"
        keys = words.properties.get(kind.lower(), words.properties["vsource"]).words
        settings = (f"{rng.choice(keys)}={value()}" for _ in range(rng.randint(1, 3)))
        return f"{verb} {kind}.{name} {' '.join(settings)}"

    return seeds, new_line, read_feeder


def studies():
    """The seeds, a maker of new lines, and the reader."""
    from pipeline import read_study, study_template
    from pipeline.kinds import KINDS
    from pipeline.study_file.reading import study_text

    seeds = [path.read_text() for path in sorted(ROOT.glob("benchmarks/studies/*.toml"))]
    for kind in KINDS:
        Path("input").write_text(study_template(kind))
        seeds += [study_template(kind), study_text(read_study("input"))]
    seeds = [re.sub(r"\.\.|[/\\]", "", seed.replace("Australia/Sydney", "UTC")) for seed in seeds]
    lines = [line.removeprefix("# ") for seed in seeds for line in seed.split("\n") if "=" in line]

    def read(path):
        study_text(read_study(path))

    return seeds, lambda rng, _: rng.choice(lines), read


def weather():
    """The seeds, a maker of new lines, and the reader."""
    from profiles import read_weather

    layouts = runpy.run_path(str(ROOT / "tests/profiles/weather/test_weather_files.py"))["LAYOUTS"]
    texts = (re.sub(r"[/\\]", "-", make()[0]) for make in reversed(layouts.values()))
    seeds = ["\n".join(text.split("\n")[:60]) for text in texts]
    return seeds, lambda rng, text: rng.choice(text.split("\n")), lambda path: read_weather([path])


def mutate(rng, text, new_line):
    """The text with a few of its lines, values or characters changed."""
    for _ in range(rng.choice([1, 1, 2, 3, 5])):
        lines, choice = text.split("\n"), rng.random()
        at = rng.randrange(len(lines))
        if choice < 0.3:
            lines.insert(rng.choice([at, len(lines)]), new_line(rng, text))
        elif choice < 0.37:
            del lines[at]
        elif choice < 0.44:
            lines.insert(rng.randrange(len(lines)), lines[at])
        text = "\n".join(lines)
        if choice >= 0.44:
            pattern, choices = rng.choice(
                [(r"-?\b\d[\d.]*", NUMBERS)] * 2
                + [(r"(?<==) ?(\[.*?\]|\S+)", VALUES)] * 2
                + [(r"(?s).", MARKS)]
            )
            if found := list(re.finditer(pattern, text)):
                start, end = rng.choice(found).span()
                text = text[:start] + rng.choice(choices) + text[end:]
    return text


def outcome(read, text):
    """ "read", "refused", or what went wrong."""
    Path("input").write_text(text)
    with Path("log").open("w+") as log:
        if not (child := os.fork()):
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            most_bytes = pages * resource.getpagesize() + MORE_BYTES
            resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            faulthandler.enable(log)
            faulthandler.register(signal.SIGPROF, log, chain=True)
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            warnings.simplefilter("error")
            try:
                read("input")
                log.write("read")
            except BaseException as error:
                where = traceback.extract_tb(error.__traceback__)
                frame = [frame for frame in where if ".venv" not in frame.filename][-1]
                fault = f"{type(error).__name__} in {Path(frame.filename).name}:{frame.name}"
                log.write("refused" if getattr(error, "bad_input", False) else fault)
            log.flush()
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        log.seek(0)
        result = log.read()
    if status:
        ours = re.findall(rf'{ROOT}/(?!\.venv)\S*?(\w+\.py)", line \d+ in (\w+)', result)
        cause = "hang" if status == -signal.SIGPROF else f"exit {status}"
        return f"{cause} in {':'.join(ours[0]) if ours else 'OpenDSS'}"
    for path in set(Path().iterdir()) - {Path("input"), Path("log")}:
        path.rename(Path("..", path.name))
        return f"wrote {path.name}"
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reader", choices=["feeders", "studies", "weather"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    (options.folder / "work").mkdir(parents=True, exist_ok=True)
    os.chdir(options.folder / "work")
    seeds, new_line, read = {"feeders": feeders, "studies": studies, "weather": weather}[
        options.reader
    ]()
    Path("input").write_text(seeds[0])
    read("input")  # Import everything once.
    rng, counts = random.Random(options.seed), Counter()
    end = time.monotonic() + 60 * options.minutes
    while time.monotonic() < end:
        seed = rng.choice(seeds)
        text = mutate(rng, seed, new_line)
        if LEAVES_THE_FOLDER.search(text.replace("\0", "").replace("\ufeff", "")):
            continue
        result = outcome(read, text)
        counts[result] += 1
        if result not in ("read", "refused"):
            kept = Path("..", f"{counts.total()}.txt")
            kept.write_text(text)
            changed = [line[:150] for line in text.split("\n") if line not in seed.split("\n")]
            print(kept.name, result, changed, flush=True)
    print(dict(counts))
    sys.exit(bool(counts.keys() - {"read", "refused"}))


if __name__ == "__main__":
    main()
