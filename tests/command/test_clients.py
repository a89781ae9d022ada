"""Each experiment's way of running pede and reading its output, applied to ours."""

import gzip
import re
import shlex
import subprocess

import pytest
from commandline import COMMAND, LABELS, SHIFTS, fit, make_job, run, run_process, tracks

FAILING_LOG_PHRASES = ("step no descending", "Constraint equation discrepancies:", "insufficient constraint equations")


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    """End code 0, through real pipes."""
    folder = tmp_path_factory.mktemp("good")
    make_job(folder)
    return run_process(folder, "steer.txt")


@pytest.fixture(scope="module")
def warned(tmp_path_factory):
    """End code 1: three weighted files with too small errors, one of them with outliers and one empty."""
    files = {"a.bin -- 2": tracks(sigma=0.008), "b.bin": tracks(seed=2, sigma=0.008, outliers=30), "c.bin": b""}
    return fit(tmp_path_factory.mktemp("warned"), "outlierdownweighting 2\nchisqcut 30 6", files)


def assert_shifts(found):
    """`found` maps the four free labels to (shift, error)."""
    assert list(found) == LABELS[1:-1]
    for (shift, error), truth in zip(found.values(), SHIFTS[1:-1], strict=True):
        assert 4e-4 < error < 1e-3 and abs(shift - truth) < 4 * error


def test_cmssw_steerer(tmp_path, good):
    make_job(tmp_path, files={"x.dat.gz": gzip.compress(tracks())})
    (tmp_path / "x.dat").symlink_to("x.dat.gz")
    (tmp_path / "pedeSteerMaster.txt").write_text((tmp_path / "steer.txt").read_text().replace(".gz", ""))
    subprocess.run(f"{shlex.join(COMMAND)} pedeSteerMaster.txt > pede.dump", shell=True, cwd=tmp_path, check=True)
    assert (tmp_path / "millepede.res").read_text() == good.text("res")
    assert "ending" in (tmp_path / "pede.dump").read_text()


def test_cmssw_reader(tmp_path):
    lines = fit(tmp_path, "globalcorr\nComment\n21 second plane").text("res").splitlines()
    rows = [[float(word) for word in line.split()] for line in lines if re.match(r" *\d+ ", line)]
    assert [len(row) - 1 for row in rows] == [2, 5, 5, 5, 5, 2]
    assert rows[0][2] == rows[-1][2] == -1
    assert all(row[1] == row[3] and row[2] == 0 and 0 < row[5] < 1 for row in rows[1:-1])
    assert_shifts({row[0]: row[3:5] for row in rows[1:-1]})


def test_cmssw_file_reader(good):
    assert good.text("end") == "    0   Ended normally\n"
    assert [line.split()[2] for line in good.text("log").splitlines() if "NREC =" in line] == ["300"]
    assert_shifts({int(row[0]): (float(row[3]), float(row[4])) for row in good.rows if len(row) > 4})


def test_cmssw_check(good, warned):
    for outcome, code in ((good, 0), (warned, 1)):
        assert re.search("Millepede II.* ending", outcome.stdout)
        assert float(re.search(r"Peak dynamic memory allocation: +(\d+\.\d+) GB", outcome.stdout)[1]) > 0.001
        assert not any(phrase in outcome.text("log") for phrase in FAILING_LOG_PHRASES)
        assert [int(re.search(r"-?\d+", line)[0]) for line in outcome.text("end").splitlines()] == [code]


def parse_dump(stdout):
    lines, found = stdout.splitlines(), {}

    def decimals(line):
        return [float(word) for word in re.findall(r"[-+]?\d*\.\d+", line)]

    for k, line in enumerate(lines):
        if "Sum(Chi^2)/Sum(Ndf) =" in line or "Sum(W*Chi^2)/Sum(Ndf)/<W> =" in line:
            total, used = map(int, re.findall(r"\d+", lines[k + 1]))
            (weight,) = decimals(lines[k + 2]) if "<W>" in line else [1.0]
            (found["ratio"],) = decimals(lines[k + 2 + ("<W>" in line)])
            found["quotient"] = decimals(line)[0] / (total - used) / weight
        if "with correction for down-weighting" in line:
            (found["corrected"],) = decimals(line)
        if "Iteration-end" in line:
            found["time"] = re.match(r" *\d+ h +\d+ min +\d+\.\d sec", lines[k + 1])
        for name in ("number of records", "total number of parameters", "number of variable parameters"):
            if f" = {name}" in line:
                found[name] = int(re.search(r"\d+", line)[0])
        if "WarningWarningWarningWarning" in line and "warning" not in found:
            end = next(j for j in range(k + 8, len(lines)) if "Warning" in lines[j])
            found["warning"] = "\n".join(lines[k + 8 : end])
    return found


def test_cmssw_dump_parser(good, warned):
    plain, weighted = parse_dump(good.stdout), parse_dump(warned.stdout)
    for found, records in ((plain, 300), (weighted, 600)):
        assert found["ratio"] == pytest.approx(found["quotient"], rel=1e-12) and found["time"]
        assert found["number of records"] == records
        assert (found["total number of parameters"], found["number of variable parameters"]) == (6, 4)
    assert "warning" not in plain and "corrected" not in plain
    assert weighted["corrected"] == pytest.approx(weighted["ratio"] / 0.9326, rel=1e-6)
    assert weighted["warning"].startswith(f"         Chi^2/Ndf = {weighted['corrected']:7.2f}  (should be close to 1)")
    assert "Weighted fraction  =" in weighted["warning"]
    assert "File with max. fraction      2 :" in weighted["warning"]


def test_cmssw_chi2_histogram(good, warned):
    title = "final <Chi^2/Ndf> from accepted local fits vs file number"
    block = warned.text("his").split(title)[1].split("end of xy-data")[0].splitlines()
    values = [float(line.split()[-1]) for line in block if re.search(r"\d", line) and not re.search("[a-z]", line)]
    assert values == pytest.approx([1.4, 1.4, 0], abs=0.3)
    assert title not in good.text("his")


def test_belle2(tmp_path):
    assert int(run(tmp_path).stdout.splitlines()[0].split()[1]) >= 10_000
    outcome = fit(tmp_path, method="diagonalization 3 0.1")
    assert outcome.status == 0 and outcome.code <= 3
    assert [int(row[0]) for row in outcome.rows if float(row[1]) and float(row[4])] == LABELS[1:-1]
    modes, lines = {}, iter(outcome.text("eve").splitlines())
    for heading in lines:
        number, eigenvalue = re.fullmatch(r" Eigenvector +(\d+) +with eigenvalue +(\S+) *", heading).groups()
        rows = []
        while len(line := next(lines)) > 2:
            rows.append(line.split())
        assert [len(row) for row in rows] == [6, 2]
        words = rows[0] + rows[1]
        assert list(map(int, words[::2])) == LABELS[1:-1]
        assert sum(float(word) ** 2 for word in words[1::2]) == pytest.approx(1, abs=1e-5)
        modes[int(number)] = float(eigenvalue)
    assert list(modes) == [4, 3, 2, 1] and 0 < modes[4] < modes[1]
    assert len(re.findall(r"with eigenvalue.* significance +\S+", outcome.text("log"))) == 4


def test_eutelescope(tmp_path, good):
    assert (good.status, good.stderr) == (0, "") and "Too many rejects" not in good.stdout
    after = good.stdout.split("Sum(Chi^2)/Sum(Ndf) = ")[1][:180]
    assert float(after[after.index("=") + 1 :][:15]) == pytest.approx(1, abs=0.1)
    assert [(int(row[0]), len(row)) for row in good.rows] == list(zip(LABELS, [3, 5, 5, 5, 5, 3], strict=True))
    bad = fit(tmp_path, files={"a.bin": tracks(outliers=200)})
    assert bad.status == 26 and "Too many rejects (>33.3%)" in bad.stdout


def test_crystfel(good):
    first, *others = good.text("res").splitlines()
    assert good.status == 0 and good.code <= 1 and first.startswith(" Parameter ")
    assert {len(line.split()) for line in others} == {3, 5}


def test_acts(tmp_path):
    make_job(tmp_path, "printcounts")
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "a.bin").symlink_to(tmp_path / "a.bin")
    outcome = run(tmp_path / "work", "-f", str(tmp_path / "steer.txt"))
    assert outcome.code == 0
    assert [len(row) for row in outcome.rows] == [4, 6, 6, 6, 6, 4] and outcome.rows[1][5] == "300"


def test_hps(tmp_path):
    make_job(tmp_path)
    rows = [
        line.split() for line in run(tmp_path, "steer.txt", "-s").text("res").splitlines() if "Parameter" not in line
    ]
    assert [int(row[0]) for row in rows] == LABELS
    assert_shifts({int(row[0]): (float(row[3]), float(row[4])) for row in rows if len(row) > 4})


def test_mu2e(good):
    rows = [line.split() for line in good.text("res").splitlines() if "Parameter" not in line]
    assert good.status == 0 and min(map(len, rows)) == 3
    assert_shifts({int(row[0]): (float(row[1]), float(row[-1])) for row in rows[1:-1]})


def test_alice(tmp_path):
    first, *others = fit(tmp_path, "Comment\n11 first\n61 last").text("res").splitlines()
    assert first.strip().lower().startswith("parameter")
    assert others[0] == f"!{' first':60}" and others[-2] == f"!{' last':60}"
    assert [len([float(word) for word in line.split()]) for line in others if line[0] not in "!*"] == [3, 5, 5, 5, 5, 3]


def test_r3broot(tmp_path, good):
    make_job(tmp_path)
    outcome = run(tmp_path, "-i", "steer.txt")
    assert outcome.text("res") == good.text("res")
    assert len([line for line in outcome.text("res").splitlines() if len(line.split()) in (3, 5)]) == 6


def test_faser(tmp_path, good):
    rows = [f"{row[0]} {row[1]} {0 if row[0] == '31' else -1}" for row in good.rows]
    (tmp_path / "fixed.txt").write_text("\n".join([good.text("res").splitlines()[0], *rows]))
    second = fit(tmp_path, "fixed.txt")
    assert second.status == 0 and [len(row) for row in second.rows] == [3, 3, 5, 3, 3, 3]
    assert abs(float(second.rows[2][3])) < 1e-5


def test_users_text_forges_nothing(tmp_path, good):
    phrases = [
        "Too many rejects (>33.3%)", "NREC = 7 = number of records", "Sum(Chi^2)/Sum(Ndf) = 1.5", "Iteration-end",
        "Millepede II is ending", "Peak dynamic memory allocation: 9.0 GB", "Warning" * 5, *FAILING_LOG_PHRASES,
    ]  # fmt: skip
    files = {"a.bin": tracks(), "NREC = 5 Too many rejects.bin": b""}
    outcome = fit(tmp_path, "\n".join(f"! {phrase}" for phrase in phrases), files)
    assert outcome.code == 0 and "NREC = 5" not in outcome.stdout
    for part in ("Too many rejects", "NREC =", "Sum(Chi^2)", "Iteration-end", "Millepede II is", "Peak dynamic memory",
                 " = number of records", "WarningWarning", *FAILING_LOG_PHRASES):  # fmt: skip
        assert outcome.stdout.count(part) == good.stdout.count(part), part
        assert outcome.text("log").count(part) == good.text("log").count(part), part
