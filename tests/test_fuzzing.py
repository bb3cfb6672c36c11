"""Damaged tables and meshes give a result or a `DataError`, in a process whose time and memory are capped."""

import random
import re
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MEMORY, SECONDS_PER_FILE = 2**30, 5
NUMBERS = [b"0", b"-1", b"999999999", b"1e30", b"1e308", b"nan", b"", b"0.5", b"99999999999999999999999"]


def damaged(content, draw):
    lines, at = content.splitlines(keepends=True), draw.randrange(len(content))
    one, other = draw.randrange(len(lines)), draw.randrange(len(lines))
    match draw.choice(["cut", "swap", "byte", "sign", "drop", "repeat", "number"]):
        case "cut":
            return content[:at]
        case "byte":
            return content[:at] + bytes([draw.randrange(256)]) + content[at + 1 :]
        case "sign":
            return content[:at] + bytes([draw.choice(b"0123456789.,;:-*#\"' \n\t")]) + content[at + 1 :]
        case "number" if numbers := list(re.finditer(rb"\d+", content)):
            number = draw.choice(numbers)
            return content[: number.start()] + draw.choice(NUMBERS) + content[number.end() :]
        case "swap":
            lines[one], lines[other] = lines[other], lines[one]
        case "drop":
            del lines[one]
        case _:
            lines.insert(one, lines[other])
    return b"".join(lines)


def subjects(kind):
    """Each sample's name, its content, and the ways to read it."""
    import dto

    if kind == "meshes":
        from tests.domains.formats.samples import FILES

        stored = {path.name: path.read_bytes() for path in (ROOT / "tests/domains/meshes").glob("plate-?.?*.msh")}
        return [(name, content, [dto.Mesh.read]) for name, content in sorted((FILES | stored).items())]
    from tests.io.tables import forms, loggers, test_layouts

    wide = {"comsol": test_layouts.COMSOL, "probes": test_layouts.PROBES + test_layouts.BY_PLACE}
    readers = [dto.read_table, lambda path: dto.read_field(path, time_unit="s", scattered=True).integral()]
    texts = forms.FORMS | loggers.LOGS | wide
    return [(name, text.encode() if isinstance(text, str) else text, readers) for name, text in texts.items()]


def fuzz(kind, rounds):
    import resource
    import signal

    from dto.errors import DataError

    samples, failures = subjects(kind), 0
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for seed in rounds:
            for name, content, readers in samples:
                path = Path(folder, name)
                path.write_bytes(damaged(content, random.Random(f"{seed} {name}")))
                for read in readers:
                    signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_FILE)  # its signal ends the process
                    try:
                        read(path)
                    except Exception as error:
                        if not isinstance(error, DataError) or isinstance(error.__context__, MemoryError):
                            failures += 1
                            print(name, seed, path.read_bytes()[:300], traceback.format_exc(-2))
    signal.setitimer(signal.ITIMER_PROF, 0)
    return failures


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize(
    ("kind", "rounds"),
    [
        ("meshes", 20),
        ("tables", 1),
        pytest.param("meshes", 400, marks=pytest.mark.slow),
        pytest.param("tables", 30, marks=pytest.mark.slow),
    ],
)
def test_damage_ends_in_a_result_or_a_data_error(kind, rounds):
    program = f"from tests.test_fuzzing import fuzz; raise SystemExit(fuzz({kind!r}, range({rounds})) > 0)"
    run = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout + run.stderr
