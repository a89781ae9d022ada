"""Runs to report on, and a check of their pages."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

from pede import cli
from pede.command import report
from pede.mphistab import Plot
from pede.output.hisfile import his_file
from pede.report.advice import judge
from pede.report.run import read_run

from jobs import make_job

MARKUP = '<b id="mine">&amp;'
ELEMENTS = (
    "html|head|meta|title|style|body|header|footer|nav|section|div|span|p|a|b|i|h1|h2|h3|ul|li|dl|dt|dd|code|details|"
    "summary|table|thead|tbody|tr|th|td|figure|figcaption|svg|path|line|rect|text"
)
FORTRAN_LOG = """ ($Id: 0 $)
 Text and data files:
{files}
  \n     NREC =      1000 = number of records
     NVGB =         2 = number of variable parameters
      METSOL = 1:  matrix inversion
 Convergence assumed, if expected dF <  0.1000E-01
{extra}
  0  1 0.51037E+05                                       30.0       1  00000 FMS
  1  2 0.28397E+04 0.47E+05                3  1           2.0       0  00000 F
                                                                       00000   S
  2  3 {last} {expected} 0.228 0.989    4  1 -1 1.000  1.0 {rejects:7}  00000 F
 Sum(W*Chi^2)/Sum(Ndf)/<W> =   2839.4503465591442
                           / (                 1200 -           6 )
                           /   1.6666666666666667
                           =   {ratio}
      Peak dynamic memory allocation:    0.100171 GB
 Data rejected in last iteration:
               0  (rank deficit/NaN)            0  (Ndf=0)              0  (huge)   {rejects:12}  (large)
"""


class Page(HTMLParser):
    """Makes the page of a folder, and checks that it is well formed, self-contained and free of NaN."""

    def __init__(self, folder):
        super().__init__()
        assert report.main([str(folder)]) == 0
        self.source = (folder / "millepede.html").read_text(encoding="utf-8")
        self.open, self.text, self.sections = [], "", []
        self.feed(self.source)
        assert not self.open and "url(" not in self.source

    def handle_starttag(self, name, attributes):
        attributes = dict(attributes)
        assert re.fullmatch(ELEMENTS, name)
        assert attributes.get("id") != "mine" and attributes.get("href", "#").startswith("#")
        assert re.fullmatch(r"[MHh\d -]*", attributes.get("d", ""))
        assert not re.search("nan|inf", "".join(attributes.get(key, "") for key in ("x", "y", "x1", "y1")))
        self.open += [name] * (name != "meta")
        self.sections += [attributes["id"]] if name == "section" else []

    def handle_endtag(self, name):
        assert self.open.pop() == name

    def handle_data(self, data):
        self.text += data


def fortran(folder, code=0, ending="Ended", names=("a.bin",), res=("1 0.5 0.0 0.5 0.1", "2 0.5 0.0 0.5 0.1"), **log):
    files = "\n".join(f"{k if k < 1000 else '***':>3}  C_binary         {name}" for k, name in enumerate(names, 1))
    fields = {"extra": "", "last": "0.28395E+04", "expected": "0.20E-02", "rejects": 0, "ratio": 1.01} | log
    (folder / "millepede.log").write_text(FORTRAN_LOG.format(files=files, **fields))
    (folder / "millepede.end").write_text(f" {code:4}   {ending}\n")
    (folder / "millepede.res").write_text("\n".join([" Parameter", *res, ""]))
    return folder


def as_earlier(folder):
    """Make the log that of version 1.1, which has neither tags nor a verdict."""
    log = folder / "millepede.log"
    text = re.sub(r" NOTE: The assumptions[^\[]*", "", log.read_text())
    log.write_text(re.sub(r"\s*\[\w+:\w+\]| Verdict: .*", "", text))
    return folder


def steps_of(folder):
    return " ".join(each.text for each in judge(read_run(folder)).steps)


def write_file_plots(folder, records, rejected, chi2, ndf=10):
    numbers = np.arange(1, len(records) + 1)
    columns = (np.log10(records), rejected, chi2, np.full(len(records), ndf))
    plots = [Plot(number, "by file", 1, np.column_stack([numbers, y])) for number, y in enumerate(columns, 6)]
    (folder / "millepede.his").write_bytes(his_file(plots))


def command(folder, *lines, tracks=600, options=()):
    """Run `pede` on three files of a telescope."""
    job = make_job("telescope", tracks)
    names = [path.name for path in job.files(folder, 3)]
    fixed = [f"{label} 0 -1" for label in job.fixed]
    (folder / "steer.txt").write_text("\n".join([*names, "Parameter", *fixed, "method inversion 3 0.01", *lines]))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return cli.main(["steer.txt", *options])
