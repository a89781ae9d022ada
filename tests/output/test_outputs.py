"""What the keywords add to the files and the printout."""

import json
import re
import struct
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from commandline import LABELS, fit, make_job, run, tracks

from pede.analysis.job import run_job
from pede.mpdef import PedeError
from pede.mphistab import Plot, histogram
from pede.mpmod import Settings
from pede.output.hisfile import his_file
from pede.output.results import write_outputs
from pede.output.text import paragraph
from pede.steering import read_steering

SAMPLE = Path(__file__).parents[1] / "samples" / "result-format-1.json"
SAMPLE_KEYWORDS = "jsonresult\nComment\n21 second plane"


def fitted(folder, keywords=""):
    make_job(folder, keywords)
    with chdir(folder):
        settings = read_steering(Path("steer.txt"), Settings())
        return settings, run_job(settings)


@pytest.mark.parametrize(
    ("keywords", "counts"),
    [
        ("printcounts", [0, 298, 297, 297, 297, 0]),
        ("printcounts 2", [299, 300, 300, 300, 300, 300]),
        ("printcounts\nentries 25 298", [0, 298, -298, -298, -298, 0]),
        ("printcounts 2\nentries 25 298", [299, 300, -301, -301, -301, 300]),
        ("printcounts -1", [1, 0, 0, 0, 0, 0]),
    ],
)
def test_printcounts(tmp_path, keywords, counts):
    data = bytearray(tracks(outliers=3))
    struct.pack_into("<f", data, 4 + 4 * 5, 0.0)  # the first record's derivative for label 11
    outcome = fit(tmp_path, f"{keywords}\nglobalcorr\nMeasurement 0.02 1\n21 1", {"a.bin": data})
    lines = outcome.text("res").splitlines()[1:]
    assert [int(line[68:]) for line in lines] == counts and {len(line) for line in lines} == {80}
    assert lines[0][40:68].isspace()


def test_methods_without_errors_have_four_columns(tmp_path):
    assert [len(row) for row in fit(tmp_path, method="decomposition 3 0.1").rows] == [3, 4, 4, 4, 4, 3]


def test_print_levels(tmp_path):
    quiet, usual, wordy = (fit(tmp_path, f"print {level}").stdout for level in (0, 1, 2))
    assert "NREC" not in quiet and "NREC" in usual and "Sum(Chi^2)" in quiet
    assert "Columns of the iteration table" in wordy and "Columns of the iteration table" not in usual


def test_printout_keywords(tmp_path):
    plain = fit(tmp_path)
    plain_text = plain.stdout + plain.text("log")
    outcome = fit(tmp_path, "histprint\nmonitorprogress 10\nmemorydebug\ndebug 1")
    for text, line in (
        (outcome.stdout, "Histogram 4, version 0: Chi^2/Ndf after local fit"),
        (outcome.stdout, "GB up to the end of LOOP2"),
        (outcome.stdout, "Debugging requested"),
        (outcome.text("log"), "Progress of matrix loop 1: 300 of 300"),
    ):
        assert line in text and line not in plain_text


def test_errlabels(tmp_path):
    error = float(fit(tmp_path).rows[2][4])
    lines = fit(tmp_path, "errlabels 31", method="sparseMINRES 3 0.01").stdout.splitlines()
    line = lines[next(k for k, line in enumerate(lines) if "gcor^2" in line) + 1]
    assert int(line[:10]) == 31 and len(line) == 73 and float(line[48:60]) == pytest.approx(error, rel=1e-3)


def test_monitor_file(tmp_path):
    title, _, *lines = fit(tmp_path, "monitorpulls").text("mon").splitlines()
    last = np.array([line.split() for line in lines[6:]], float)
    assert title.startswith("*** Pulls grouped") and last[:, 1].tolist() == LABELS
    assert last[:, 2:] == pytest.approx(np.tile([300, 0, 1, 0.01], (6, 1)), abs=0.25)


def test_histogram_file():
    weights = [1, 10**10, 5, 7]
    items = [histogram(3, "Title", [-1, 0.5, 119.5, 200], (0, 120), weights), Plot(1, "None", 1, np.zeros((0, 2)))]
    head, rest = his_file(items).decode().split("bincontent\n")
    assert head.splitlines() == [
        " ", "Histogram    3          version    0          type 1", f"{'Title':60}",
        "           bins, limits  120     0.0000         120.00    ",
        "          out-low inside out-high          1 10000000005         7",
    ]  # fmt: skip
    bins, tail = rest.split("minmax")
    assert list(map(int, bins.split())) == [10**10, *118 * [0], 5] and max(map(len, bins.splitlines())) == 72
    assert tail.startswith(" -0.1000000E+01  0.2000000E+03\nmeansigma") and tail.endswith("end of histogram\n")


def test_json_still_holds_what_format_1_did(tmp_path):
    stored, now = json.loads(SAMPLE.read_text()), json.loads(fit(tmp_path, SAMPLE_KEYWORDS).text("json"))
    for key in stored.keys() - {"pede_version", "notes", "warnings", "data_loops"}:
        numeric = key in ("chi2", "chi2_per_ndf", "values", "errors", "global_correlations")
        assert now[key] == (pytest.approx(stored[key], rel=1e-6) if numeric else stored[key]), key
    assert all(type(now[key]) is type(stored[key]) for key in stored)


def test_json_is_exact_and_has_no_nan(tmp_path):
    settings, state = fitted(tmp_path, "jsonresult")
    state.parameters.errors[1] = np.nan
    write_outputs(settings, state, tmp_path)
    result = json.loads((tmp_path / "millepede.json").read_text())
    assert result["values"] == state.parameters.values.tolist() and result["errors"][1] is None


def test_precise_file_feeds_back_and_outlives_an_abort(tmp_path):
    values = json.loads(fit(tmp_path, "jsonresult\npreciseresult").text("json"))["values"]
    assert fit(tmp_path, "millepede-precise.txt\nnonsense").code == 13
    assert fit(tmp_path, "millepede-precise.txt", {"a.bin": tracks(outliers=200)}).code == 26
    again = fit(tmp_path, "millepede-precise.txt\njsonresult\npreciseresult")
    assert json.loads(again.text("json"))["start_values"] == values


def test_the_old_result_can_be_read_through_a_link(tmp_path):
    fit(tmp_path)
    (tmp_path / "start.txt").symlink_to("millepede.res")
    assert abs(float(fit(tmp_path, "start.txt").rows[1][3])) < 1e-5


def test_write_outputs_equals_the_command(tmp_path):
    settings, state = fitted(tmp_path, "scaleerrors 0.5\nmonitorresiduals")
    folder = tmp_path / "new" / "folder"
    write_outputs(settings, state, folder)
    outcome = run(tmp_path)
    assert all((folder / f"millepede.{end}").read_text() == outcome.text(end) for end in ("res", "end", "his", "mon"))
    log = (folder / "millepede.log").read_text()
    for pattern in ("NREC.*", r"Sum\(Chi.*", " WARNING: .*", r"Chi\^2/Ndf = .*", r"0\.\d{5}E\+0\d"):
        assert re.findall(pattern, log) == re.findall(pattern, outcome.text("log")) != []

    settings.imonit, state.monitors = 0, []
    write_outputs(settings, state, folder)
    assert {path.name for path in folder.glob("*.mon*")} == {"millepede.mon~"}
    with pytest.raises(PedeError) as refusal:
        write_outputs(settings, state, tmp_path / "a.bin" / "below")
    assert refusal.value.code == 41


def test_a_comment_stays_one_line(tmp_path):
    settings, state = fitted(tmp_path)
    settings.comments = {21: "a\n  99 1.0 0.0\r\u2028\udcff" + 80 * "x"}
    write_outputs(settings, state, tmp_path)
    lines = (tmp_path / "millepede.res").read_text().splitlines()
    assert len(lines) == 8 and lines[2].startswith("!a\\n") and len(lines[2]) == 61


def test_paragraphs_keep_their_indent():
    first, *others, last = paragraph("NOTE", 30 * "some words " + "\n WARNING: forged")
    assert first.startswith(" NOTE: some") and last == "" and others
    assert all(re.match(r" {7}\S", line) for line in others)
