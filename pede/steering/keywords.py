"""The one table of keywords. It feeds the parser, the arguments of `solve`, `--keywords` and docs/keywords.md."""

from __future__ import annotations

import math

from ..mpdef import MAX_LABEL
from ..mpmod import ERROR_SAMPLES
from . import rules
from .declaration import INITIAL, LARGEST, Argument, Block, Keyword, real

POSITIVE = (1 / LARGEST, LARGEST)
NOT_NEGATIVE = (0, LARGEST)
LABEL = (1, MAX_LABEL)
RECORD_NUMBER = (-1e18, 1e18)
MONITOR = [Argument("loops", "imonit", default=3), Argument("bins", limits=(-MAX_LABEL, 100_000))]
VALUE = real("value", required=True)


def flag(name: str, target: str, help_text: str) -> Keyword:
    return Keyword(name, help_text, sets={target: 1})


def block(name: str, kind: Block, help_text: str, *arguments: Argument) -> Keyword:
    return Keyword(name, help_text, arguments, block=kind, in_files_only=True)


def unused(name: str, reason: str) -> Keyword:
    return Keyword(name, reason, unused=True)


# fmt: off
SECTIONS: dict[str, list[Keyword]] = {
    "Files": [
        Keyword("Cfiles", "The binary files below are C files. The type is recognised from the bytes, so this only "
                "affects the file numbers.", in_files_only=True),
        Keyword("fortranfiles", "The binary files below are Fortran files, which are numbered first.",
                in_files_only=True),
        Keyword("end", "The rest of this text file is not read.", in_files_only=True),
        Keyword("maxrecord", "Read only the first n records.", [Argument("n", "mxrec", above=0, limits=RECORD_NUMBER)]),
        flag("readerroraseof", "ireeof", "A read error ends its file instead of the run (end code 4)."),
        flag("skipdamaged", "skip_damaged", "Leave out and count damaged records, such as those with a NaN "
             "(end code 4)."),
        Keyword("checkinput", "Check the input and do not solve. Level 1 (the default) lists parameters and "
                "constraints; 2 adds where each label appears; 3 and 4 add the parameter groups.",
                [Argument("level", "icheck", default=1)]),
        flag("checkparametergroups", "ichkpg", "Test the rank of each group of labels that always occur together."),
    ],
    "Blocks": [
        block("Parameter", Block.PARAMETER, "Lines of `label value presigma` follow. A negative presigma fixes the "
              "parameter; a positive one damps its steps."),
        block("Constraint", Block.CONSTRAINT, "Pairs of `label factor` follow; the sum of factor times parameter "
              "must equal the value.", VALUE),
        block("Wconstraint", Block.WCONSTRAINT, "A Constraint with each factor multiplied by the entries of its "
              "parameter.", VALUE),
        block("Measurement", Block.MEASUREMENT, "Pairs of `label factor` follow; their sum was measured as value "
              "with the error sigma.", VALUE, real("sigma", required=True)),
        block("Comment", Block.COMMENT, "Lines of `label text` follow. The text appears in millepede.res."),
    ],
    "Parameters and constraints": [
        Keyword("entries", "A parameter with fewer than n entries in the files is fixed. A variable one with fewer "
                "than `accepted` entries in accepted records gives end code 2. An entry is a measurement with a "
                "derivative for that label. Without this keyword the limits are 25 and 10. A third number adds "
                "`iterateentries` with n*factor.",
                [Argument("n", "mreqenf", above=0.5), Argument("accepted", "mreqena", above=0.5),
                 Argument("factor", above=0.5)], rule=rules.entries, off={"mreqenf": 1, "mreqena": 1}),
        Keyword("iterateentries", "Count again without the measurements that involve a parameter which failed the "
                "entries cut, and fix those that now fail it too. If n is given, those that had n entries or more are "
                "spared. It has no effect with `countrecords`.",
                [Argument("n", "iteren", default=MAX_LABEL)]),
        Keyword("fix", "Fix the labels from `first` to `last`, or every `step`-th of them, at their start values. The "
                "line may repeat.", [Argument("first", required=True, limits=LABEL), Argument("last", limits=LABEL),
                                     Argument("step", limits=LABEL)], rule=rules.fix, off={"fixed_ranges": INITIAL}),
        flag("fixunlisted", "fix_unlisted", "Fix all parameters that have no `Parameter` line."),
        flag("countrecords", "mcount", "Entries count records, not measurements."),
        Keyword("presigma", "The presigma of parameters that have none.", [real("s", "regpre", required=True)],
                rule=rules.default_presigma),
        Keyword("regularisation", "Presigmas become a penalty, factor*(value/presigma)^2, in chi2. The default "
                "factor is 1; s is as for `presigma`.",
                [real("factor", "regula", default=1.0, limits=NOT_NEGATIVE), real("s", "regpre")], {"nregul": 1},
                rules.default_presigma, aliases=["regularization"]),
        Keyword("withelimination", "Undo `withmultipliers`.", sets={"icelim": 1}, off={"icelim": 0}),
        Keyword("withLAPACKelimination", "The same as `withelimination`.", sets={"icelim": 2}),
        Keyword("withmultipliers", "Count Lagrange multipliers in the printed NAGB, and list them in millepede.eve. "
                "Values and errors are the same with and without it.", sets={"icelim": 0}),
        Keyword("weightedcons", "Constraints after this line are weighted like a Wconstraint; 0 ends that.",
                [Argument("on", "iwcons", default=1)]),
        flag("skipemptycons", "iskpec", "Drop constraints without a variable parameter instead of ending with code 5."),
        flag("resolveredundancycons", "irslvrc", "Fix the parameters of a group with as many constraints as labels."),
        flag("nofeasiblestart", "nofeas", "Do not move the start values onto the constraints."),
    ],
    "Local fits and outliers": [
        Keyword("chisqcut", "Reject records whose chi2 exceeds the 3-sigma limit by the factor `first` in the first "
                "loop and `second` in the next; the factor then falls to 1. Both default to 1. With first < 1 the "
                "first loop has no cut at all.",
                [real("first", "chicut", default=1.0), real("second", "chirem", default=1.0, clamp=(1, LARGEST))],
                rule=rules.chisqcut),
        Keyword("hugecut", "Reject records whose chi2 exceeds that limit by this factor; without this keyword, 50.",
                [real("factor", "chhuge", clamp=(1, LARGEST))], off={"chhuge": LARGEST}),
        Keyword("outlierdownweighting", "Iterate each local fit n times with Huber weights, and with Cauchy weights "
                "from the fourth time on. 1 acts as 2.",
                [Argument("n", "lhuber", required=True, limits=(0, 1000))], rule=rules.downweighting),
        Keyword("dwfractioncut", "Reject records that down-weighting robs of more than this fraction of their weight "
                "(at most 0.5).", [real("fraction", "dwcut", required=True, limits=NOT_NEGATIVE, clamp=(0, 0.5))]),
        Keyword("scaleerrors", "Multiply the sigma of measurements with global derivatives by a, and of the others "
                "by b (default: a).", [real(name, convert=float, limits=POSITIVE) for name in "ab"], {"iscerr": 1},
                rules.scaleerrors, off={"dscerr": INITIAL}),
        Keyword("maxlocalcond", "Reject records whose band matrix has a log10(condition) above c; without this "
                "keyword, 100.", [real("c", "cndlmx", above=0)]),
        Keyword("outlierfracwarnthreshold", "Warn if more than this percentage of records is rejected; without this "
                "keyword, 1.",
                [real("percent", "reject_warning", convert=float, required=True, limits=(0, 100))],
                off={"reject_warning": 100.0}),
        Keyword("localfit", "Only the first so many data loops fill the pull histograms and millepede.mon. With "
                "band = 0, band fits go unreported in the log and in histogram 16; the fits stay the same.",
                [Argument("loops", "lfitnp"), Argument("band", "lfitbb")]),
    ],
    "Solution": [
        Keyword("method", "The solver, the number of iterations, and the expected decrease of chi2 that counts as "
                "converged. Without this keyword it is `sparseMINRES 1 0`. The last `method` line wins.",
                [Argument("iterations", "mitera", above=math.nextafter(1, 0)), real("decrease", "dflim")],
                text="name", block=Block.NONE, off={"method": INITIAL}),
        flag("trueminimum", "true_minimum", "Leave the Fortran's path for the best estimate: one set of weights, "
             "cuts that open while the start is far off, no presigmas that only damp, and the errors of the records "
             "that are accepted in the end. It iterates until a step is below the limit of the `method` line, or else "
             "0.01, even if that line gives fewer iterations. `method auto` includes it."),
        flag("tensions", "tensions", "Test each constraint, measurement, prior, fixed value and file against the rest. "
             "`method auto` includes it."),
        flag("subito", "isubit", "Stop after the first step."),
        flag("force", "iforce", "Iterate even if the matrix has a rank defect."),
        Keyword("matiter", "Rebuild the matrix in the first n iterations.",
                [Argument("n", "matrit", required=True)]),
        Keyword("linesearch", "Search along the step: 0 never, 1 in the last iteration, 2 once the chi2 cut is "
                "final, 3 always. Without this keyword it is 2.", [Argument("mode", "lsearch")], off={"lsearch": 0}),
        flag("LAPACKwitherrors", "ilperr", "The LAPACK methods and sparsePARDISO also compute errors."),
        Keyword("estimateerrors", "The MINRES methods estimate the errors of all parameters from so many random "
                "samples (default 64). The direct methods compute them exactly.",
                [Argument("samples", "error_samples", default=ERROR_SAMPLES, limits=(1, 100_000))]),
        Keyword("suppressmodes", "Method diagonalization leaves out eigenvectors with a significance below s.",
                [real("s", "min_significance", convert=float, required=True, limits=NOT_NEGATIVE)]),
        Keyword("bandwidth", "The band width of method bandcholesky. With a negative width MINRES only scales the "
                "matrix; otherwise it picks its own preconditioner. The second number has no effect.",
                [Argument("width", "mbandw", clamp=(-1, MAX_LABEL)), Argument("skyline", "lprecm")]),
        Keyword("pairentries", "Sparse storage keeps a pair of parameter groups only if n records share it; the "
                "counts are histogrammed up to `upper`. The last number has no effect.",
                [Argument("n"), Argument("upper"), Argument("single")], rule=rules.pairentries,
                off=dict.fromkeys(["mreqpe", "mhispe", "msngpe"], INITIAL)),
        Keyword("mrestol", "The tolerance of MINRES, from 1e-10 to 1e-4; without this keyword, 1e-6.",
                [real("tolerance", convert=float)], rule=rules.mrestol, off={"mrestl": INITIAL}),
        Keyword("mresmaxsteps", "The most steps in one MINRES solve; without this keyword, 2000.",
                [Argument("n", "max_steps", required=True, limits=(1, MAX_LABEL))]),
        Keyword("mrestranscond", "The condition at which MINRES-QLP turns from QR to QLP; without this keyword, 1e7.",
                [real("condition", "mrtcnd", convert=float)]),
        Keyword("mresmode", "MINRES-QLP uses only QR (1), only QLP (2) or both (0).",
                [Argument("mode", "mrmode", convert=int)]),
        Keyword("errlabels", "The MINRES methods compute the errors of these labels.",
                [Argument("label", limits=LABEL)], rule=rules.errlabels, repeats=True,
                off={"lbmnrs": INITIAL}),
    ],
    "Resources": [
        Keyword("threads", "Threads for the fit and for reading (default: n), at most the job's CPUs. Without this "
                "keyword there is one.", [Argument("n", "mthrd", above=0.5), Argument("reading", above=0.5)],
                rule=rules.threads, off={"mthrdr": INITIAL}),
        Keyword("recordmemory", "Keep so many GB of decoded records in memory and the rest in a scratch file. "
                "Without this keyword it is 0.8, or a quarter of the job's limit if that is less.",
                [real("GB", "record_memory", convert=float, required=True, limits=(0, 1e6))]),
        Keyword("checkpoint", "Save each finished iteration in this folder (default: millepede.checkpoint), and "
                "resume from it when the same job runs again.", text="[folder]",
                off={"checkpoint": INITIAL}),
    ],
    "Output": [
        Keyword("print", "The amount of printout: 0 less, 1 normal, 2 more.", [Argument("level", "mprint", default=1)],
                off={"mprint": 0}),
        flag("globalcorr", "igcorr", "Add the global correlations to millepede.res."),
        Keyword("printcounts", "Add a count to millepede.res: 1 (the default) accepted entries, 2 entries in the "
                "files, -1 derivatives that are zero, 0 none.", [Argument("which", "ipcntr", default=1)]),
        flag("jsonresult", "write_json", "Write the result at full precision to millepede.json."),
        flag("preciseresult", "write_precise", "Write millepede-precise.txt, a Parameter block at full precision."),
        Keyword("weakmodes", "Write all free directions and then the k weakest modes to millepede-modes.txt, as "
                "`Constraint` blocks that hold them.",
                [Argument("k", "weak_modes", required=True, limits=(0, 1000))]),
        Keyword("saveequations", "Save the normal equations at the final values. Such a file can be listed wherever a "
                "Mille file can.", text="file", off={"equations_file": INITIAL}),
        flag("histprint", "nhistp", "Also print the histograms."),
        Keyword("pullrange", "The range of the residual and pull histograms, in place of an automatic one.",
                [real("range", "prange", convert=rules.magnitude, required=True)]),
        Keyword("monitorresiduals", "Write residuals by label to millepede.mon, for the first data loop (1), the "
                "last (2), both (3, the default) or all (-1), in at least 100 bins.", MONITOR,
                rule=rules.monitor_bins, off={"measbins": INITIAL}),
        Keyword("monitorpulls", "The same for pulls.", MONITOR, {"imonmd": 1}, rules.monitor_bins),
        Keyword("monitorprogress", "Log a dated line at intervals that double from `first` (default 1) to `largest` "
                "records (1024), but at most one for each batch.",
                [Argument("first", "monpg1", default=1, clamp=(1, MAX_LABEL)),
                 Argument("largest", "monpg2", default=1024, clamp=(1, MAX_LABEL))]),
        Keyword("matmoni", "Report on the sparse structure every n records (default: at doubling intervals).",
                [Argument("n", "matmon", default=-1, above=0)]),
        Keyword("debug", "Print the first records (default 3), with so many measurements of each (10). "
                "`debug -1` lists the records whose local fit fails.",
                [Argument("records", "mdebug", default=3), Argument("measurements", "mdebg2")]),
        Keyword("printrecord", "Trace the fits of records a and b in mpdebug.txt. A negative a picks the record with "
                "the largest residual, a negative b that with the largest chi2/ndf.",
                [Argument("a", "nrecpr", limits=RECORD_NUMBER), Argument("b", "nrecp2", limits=RECORD_NUMBER)]),
        Keyword("memorydebug", "Print the memory estimate, and the peak after each section. The level has no effect.",
                [Argument("level", "memdbg", default=1, above=0)]),
        Keyword("postprocessing", "A shell command that `pede` runs at the end. `pede.solve` never runs it.",
                text="command", off={"postprocessing": INITIAL}),
    ],
    "Accepted without effect": [
        unused("cache", "The write cache sizes itself; see `recordmemory`."),
        unused("closeandreopen", "Only the files being read are ever open."),
        unused("compress", "Sparse storage is always compressed."),
        unused("wolfe", "The line search has fixed constants, as in the Fortran."),
        Keyword("pardiso", "The sparse direct solver is not PARDISO, so the `index value` lines are skipped.",
                block=Block.PARDISO, unused=True),
        unused("debugPARDISO", "The sparse direct solver is not PARDISO."),
        unused("blocksizePARDISO", "The sparse direct solver finds its own blocks."),
    ],
}

# A misspelling means the first of these that it resembles, in the Fortran's order. Other keywords must be exact.
PRECEDENCE = """
    parameter constraint measurement method comment pardiso print debug entries printrecord maxrecord cache chisqcut
    hugecut linesearch localfit regularization regularisation presigma matiter matmoni bandwidth outlierdownweighting
    dwfractioncut pullrange subito force memorydebug globalcorr printcounts weightedcons skipemptycons
    resolveredundancycons withelimination withlapackelimination withmultipliers checkinput checkparametergroups
    monitorresiduals monitorpulls monitorprogress scaleerrors iterateentries threads compress countrecords errlabels
    pairentries wolfe mrestol mrestranscond mresmode nofeasiblestart histprint readerroraseof lapackwitherrors
    debugpardiso blocksizepardiso
"""
# fmt: on

KEYWORDS = {
    name.lower(): keyword
    for section in SECTIONS.values()
    for keyword in section
    for name in (keyword.name, *keyword.aliases)
}


def keyword_of(setting: str) -> str:
    """The first keyword that sets this field of Settings."""
    for keyword in KEYWORDS.values():
        if setting in (*keyword.sets, *keyword.off, *(argument.target for argument in keyword.arguments)):
            return keyword.name
    return setting
