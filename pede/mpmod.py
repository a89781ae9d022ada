"""What a job asks for (`Settings`) and what it has found (`State`), under the Millepede names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .findings import UNTESTED, Finding, Tension, finding, from_earlier
from .mpdef import Code, Counts, Flags, Floats, Indices, single
from .mphistab import Histogram, Plot

if TYPE_CHECKING:
    from .records import Records

Storage = Literal["dense", "sparse", "band", "blocks", "auto", "none"]
REJECTS = ("rank_deficit", "no_freedom", "huge", "large")  # the four classes, as stored files name them
DECREASE_LIMIT = 0.01  # of `trueminimum`, unless the `method` line has one: nothing then moves by more than 0.1 σ
ERROR_SAMPLES = 64  # the default of `estimateerrors`: good to about 5 %


def empty(dtype: type) -> Any:
    return field(default_factory=lambda: np.zeros(0, dtype))


@dataclass(frozen=True)
class Method:
    name: str
    metsol: int  # the Fortran's number of the solver; from 10 on, methods that it lacks
    matsto: int  # the Fortran's number of the storage
    storage: Storage  # what the matrix loop keeps of C; `auto` chooses another method
    slope_ratio: float = 0.5  # a line search may end when the slope has fallen by this factor
    search_points: tuple[int, int] = (1, 3)  # least points in the first line search, and in later ones

    @property
    def takes_singular(self) -> bool:
        """MINRES-QLP is made for singular systems, so there a free direction raises no end code."""
        return self.metsol == 5


METHODS = {
    method.name: method
    for method in (
        Method("diagonalization", 2, 1, "dense", 0.5, (2, 3)),
        Method("inversion", 1, 1, "dense"),
        Method("fullMINRES", 4, 1, "dense", 0.1, (3, 4)),
        Method("sparseMINRES", 4, 2, "sparse", 0.1, (3, 4)),
        Method("fullMINRES-QLP", 5, 1, "dense", 0.1, (3, 4)),
        Method("sparseMINRES-QLP", 5, 2, "sparse", 0.1, (3, 4)),
        Method("decomposition", 3, 1, "dense"),
        Method("fullLAPACK", 7, 1, "dense"),
        Method("unpackedLAPACK", 8, 0, "dense"),
        Method("sparsePARDISO", 9, 3, "sparse"),
        Method("bandcholesky", 10, 2, "band"),
        Method("HIP", 11, 2, "blocks"),
        Method("lbfgs", 12, 2, "blocks"),
        Method("auto", 13, 0, "auto"),
        Method("none", 14, 0, "none"),
    )
}


@dataclass
class InputFile:
    """One source of records."""

    source: Path | Records
    name: str  # as the user wrote it
    weight: float = 1.0  # float32; multiplies the file's share of chi2, vector and matrix
    equations: bool = False  # the file holds saved equations in place of records


@dataclass
class ParameterLines:
    """The outcome of all Parameter blocks: one entry per label, in rising order."""

    labels: Indices = empty(np.int32)
    values: Floats = empty(np.float64)
    presigmas: Floats = empty(np.float64)
    listed: Indices = empty(np.int32)  # also those with nothing but zeros
    origins: Sequence[str] = ()  # of all lines
    rows: Counts = empty(np.int64)  # the line among those that gave the presigma, or else the value


@dataclass
class LinearForms:
    """Constraints or measurements, Σ factor·p = value, as compressed rows. A row may repeat a label."""

    starts: Counts = field(default_factory=lambda: np.zeros(1, np.int64))  # row i is starts[i]:starts[i + 1]
    labels: Indices = empty(np.int32)
    factors: Floats = empty(np.float64)
    values: Floats = empty(np.float64)
    sigmas: Floats = empty(np.float64)  # measurements only
    weighted: Flags = empty(np.bool_)  # constraints only: multiply each factor by its entries
    origins: Sequence[str] = ()  # where each row was given, such as "steer.txt line 12"

    def __len__(self) -> int:
        return len(self.values)


@dataclass
class Settings:
    """Everything that steering can say."""

    files: list[InputFile] = field(default_factory=list)  # in file-number order: Fortran ones first
    text_files: list[str] = field(default_factory=list)  # the steering file, then those it lists
    parameters: ParameterLines = field(default_factory=ParameterLines)
    constraints: LinearForms = field(default_factory=LinearForms)
    measurements: LinearForms = field(default_factory=LinearForms)
    earlier: ParameterLines | None = None  # a result given as `parameters`; a presigma of -1 marks its fixed ones
    fixed_ranges: list[tuple[int, int, int]] = field(default_factory=list)  # first, last, step
    fixed_labels: Indices | None = None
    fix_unlisted: int = 0  # fix all without a Parameter line
    comments: dict[int, str] = field(default_factory=dict)
    echo: list[str] = field(default_factory=list)  # the first lines of the steering file, for the printout
    notes: list[str] = field(default_factory=list)  # remarks on the steering, for the log
    warnings: list[str] = field(default_factory=list)  # steering lines that were dropped or look wrong

    method: Method = METHODS["sparseMINRES"]
    mitera: int = 1  # iterations
    dflim: float = 0.0  # expected decrease of chi2 that counts as converged
    matrit: int = 0  # iterations that rebuild the matrix
    lsearch: int = 2  # line search: <= 0 never, 1 last iteration, 2 once the cut is final, >= 3 always
    true_minimum: int = 0  # leave the Fortran's path for the best estimate
    tensions: int = 0  # test the assumptions against the tracks
    isubit: int = 0  # stop after one step
    iforce: int = 0  # rank defects do not switch on subito
    nofeas: int = 0  # do not move the start values onto the constraints

    mreqenf: int = 25  # entries in the files that make a parameter variable
    mreqena: int = 10  # accepted entries below which to warn
    iteren: int = 0  # parameters with fewer entries take the iterated entries cut
    mcount: int = 0  # entries count records, not equations
    mxrec: int = 0  # records to read, 0 for all
    nregul: int = 0  # presigmas are a penalty, not only a damping
    regula: float = 1.0  # factor on the presigma weights
    regpre: float = 0.0  # default presigma

    chicut: float = 0.0  # chi2 cut factor in the first loop; 0 only the huge cut, -1 none at all
    chirem: float = 0.0  # chi2 cut factor after the first solve
    chhuge: float = 50.0  # factor of the huge cut
    lhuber: int = 0  # local iterations with down-weighting
    dwcut: float = 0.0  # largest down-weight fraction of an accepted record
    iscerr: int = 0  # scaleerrors was given
    dscerr: tuple[float, float] = (1.0, 1.0)  # factors on sigma with, without global derivatives
    cndlmx: float = 100.0  # largest log10(condition) of a local fit's band part
    lfitnp: int = 2**31 - 1  # data loops that compute pulls
    lfitbb: int = 1  # report bordered-band local fits

    icelim: int = 1  # constraints by 0 multipliers, 1 elimination, 2 elimination with LAPACK
    iwcons: int = 0  # constraints read from now on are weighted by entries
    iskpec: int = 0  # drop empty constraints
    irslvrc: int = 0  # resolve redundant constraint groups

    mbandw: int = 0  # band width of bandcholesky; -1 leaves MINRES without a preconditioner
    lprecm: int = 0  # the Fortran's skyline preconditioner; only stored, as checkpoints name it
    mrestl: float = single(1e-6)  # MINRES tolerance
    mrtcnd: float = 1e7  # condition at which MINRES-QLP turns from QR to QLP
    mrmode: int = 0  # MINRES-QLP: 1 QR only, 2 QLP only
    max_steps: int = 2000  # MINRES steps in one solve
    lbmnrs: list[int] = field(default_factory=list)  # labels whose errors MINRES computes
    mreqpe: int = 1  # records that a pair of parameter groups needs to be stored
    mhispe: int = 0  # upper end of the histogram of those counts
    msngpe: int = -1  # pair count up to which the Fortran stores float32
    ilperr: int = 0  # errors from the LAPACK and sparse direct methods
    error_samples: int = 0  # from which MINRES estimates all errors
    weak_modes: int = 0  # for millepede-modes.txt
    equations_file: Path | None = None  # for the normal equations at the final values
    min_significance: float = 0.0  # diagonalization leaves out modes of lower significance

    icheck: int = 0  # check the input and do not solve
    ichkpg: int = 0  # test the rank of each parameter group
    ireeof: int = 0  # a read error ends its file, not the run
    skip_damaged: int = 0  # damaged records are counted and left out

    mthrd: int = 1  # threads
    mthrdr: int = 1  # reading threads
    record_memory: float | None = None  # GB of decoded records kept in memory; None picks a budget
    checkpoint: Path | None = None  # folder in which finished iterations are saved

    mprint: int = 1  # amount of printout
    mdebug: int = 0  # leading records to print; < 0 list the local fits that fail
    mdebg2: int = 10  # measurements printed of each
    nrecpr: int = 0  # record for mpdebug.txt; < 0 that with the largest residual
    nrecp2: int = 0  # record for mpdebug.txt; < 0 that with the largest chi2/ndf
    igcorr: int = 0  # write global correlations
    ipcntr: int = 0  # write counts: 1 accepted entries, 2 entries in the files, < 0 zero derivatives
    nhistp: int = 0  # print the histograms
    prange: float = 0.0  # range of the residual and pull histograms, 0 automatic
    imonit: int = 0  # monitor: bit 0 first loop, bit 1 last, < 0 all
    imonmd: int = 0  # monitor pulls, not residuals
    measbins: int = 100  # bins of the monitor
    monpg1: int = 0  # first interval of progress lines, 0 none
    monpg2: int = 0  # largest interval of progress lines
    matmon: int = 0  # records between reports on the sparse structure; -1 doubling
    memdbg: int = 0  # report the memory of records, matrix and solver
    reject_warning: float = 1.0  # percentage of rejects above which to warn
    write_json: int = 0  # write millepede.json
    write_precise: int = 0  # write the parameters at full precision
    postprocessing: str = ""  # shell command that the `pede` command runs at the end

    @property
    def decrease_limit(self) -> float:
        return self.dflim if self.dflim > 0 or not self.true_minimum else DECREASE_LIMIT

    def place_of(self, kind: str, index: int | None) -> str:
        """Where the constraint, measurement or file of a `Tension` was given."""
        if index is None:
            return ""
        forms = self.constraints if kind == "constraint" else self.measurements
        return self.files[index].name if kind == "file" else forms.origins[index]


class Status(IntEnum):
    """Why a parameter is fixed."""

    VARIABLE = 0
    PRESIGMA = -1
    ENTRIES = -2
    ITERATED_ENTRIES = -3
    REDUNDANT = -4


@dataclass
class Parameters:
    """All `ntgb` global parameters, in rising order of label."""

    labels: Indices = empty(np.int32)
    start: Floats = empty(np.float64)
    values: Floats = empty(np.float64)
    presigmas: Floats = empty(np.float64)
    status: Indices = empty(np.int32)
    entries: Counts = empty(np.int64)  # equations in the files, or records with countrecords; zeros do not count
    zero_entries: Counts = empty(np.int64)  # stored derivatives equal to 0
    accepted: Counts = empty(np.int64)  # equations of accepted records in the last loop; 0 if fixed
    measured: Counts = empty(np.int64)  # terms in Measurement blocks; 0 if fixed
    opens_group: Flags = empty(np.bool_)  # first of a run of labels that always occur together
    constraint_group: Indices = empty(np.int32)  # from 1; 0 none, negative if resolved
    errors: Floats | None = None  # 0 if fixed; None if the method gives none
    correlations: Floats | None = None  # global correlations, -1 where undefined

    @property
    def variable(self) -> Flags:
        return np.asarray(self.status == Status.VARIABLE)

    def set_errors(self, variances: Floats, diagonal: Floats, scatter: Floats | None = None) -> None:
        """error = ±√|Vᵢᵢ|, and the global correlation √(1 − 1/(Vᵢᵢ Cᵢᵢ)), or −1 where that is undefined.

        The `scatter` takes the place of Vᵢᵢ in the errors.
        """
        squares = variances if scatter is None else scatter
        self.errors, self.correlations = np.zeros((2, len(self.labels)))
        self.errors[self.variable] = np.sign(squares) * np.sqrt(np.abs(squares))
        products = variances * diagonal
        self.correlations[self.variable] = np.where(products >= 1, np.sqrt(1 - 1 / np.maximum(products, 1)), -1)


@dataclass
class FileSummary:
    """What reading one input file found."""

    records: int = 0  # damaged ones included, so that record numbers stay those of the file
    damaged: int = 0
    checksum: int = 0  # of the content, if a checkpoint needs it
    mean_weight: float = 1.0  # of the files from which saved equations were summed
    mixed_weights: bool = False  # whether those weights differed, or may have
    local_iterations: int = 0  # with which they were summed; 0 if that is not known
    read_error: str = ""  # why the file ended early, under readerroraseof or checkinput


@dataclass
class LoopTotals:
    """The outcome of one data loop. Arrays have one row per input file."""

    fvalue: float = 0.0  # F, with measurements and regularisation
    ndfsum: int = 0  # with measurements and "large" rejects
    sumndf: float = 0.0  # the same, weighted by file
    rejects: Counts = empty(np.int64)  # columns: rank deficit/NaN, Ndf=0, huge, large
    accepted: Counts = empty(np.int64)  # records
    accepted_chi2: Floats = empty(np.float64)  # the sum of their chi2/ndf
    accepted_squares: Floats = empty(np.float64)  # and of its square. Empty in checkpoints of earlier versions.
    accepted_ndf: Counts = empty(np.int64)
    typical_ratio: float | None = None  # chi2/ndf of the records that are no outliers
    tail: float = 0.0  # share of the records beyond three σ of that
    local_iterations: int = 0  # and `chicut`: the conditions of the loop. 0 if they are not known.
    chicut: float = 0.0
    failed_fits: tuple[int, int, int] = (0, 0, 0)  # of the first class, where known: NaN, rank deficit, condition

    @property
    def nrejec(self) -> Counts:
        return np.asarray(self.rejects.reshape(-1, 4).sum(axis=0))


class Work(StrEnum):
    """What a line of the iteration table has computed: the Function, the Matrix, a Solution."""

    MATRIX_LOOP = "FMS"
    DATA_LOOP = "F  "
    SOLUTION = "  S"


@dataclass
class IterationRow:
    """One line of the iteration table; None leaves its field blank."""

    iteration: int | None
    loop: int | None
    fvalue: float | None
    work: Work
    seconds: float
    expected: float | None = None
    slope_ratio: float | None = None
    cosine: float | None = None
    solver_steps: int | None = None
    solver_stop: int | None = None
    search_code: int | None = None
    step: float | None = None
    cut: float | None = None
    rejects: int | None = None


@dataclass
class Modes:
    """The eigenvalues from diagonalization, falling, and the vectors that `millepede.eve` lists."""

    eigenvalues: Floats
    significances: Floats  # of each mode in the first step
    numbers: list[int]  # from 1, in the order of the file
    labels: Indices  # the variable labels, then -1, -2, ... for multipliers
    vectors: Floats  # one row per entry of `numbers`


@dataclass(frozen=True)
class WeakModes:
    """Solutions of C u = strength · diag(C) u within the constraints, the weakest first."""

    strengths: Floats
    vectors: Floats  # a row for each, aligned with the labels, and one σ long: uᵀC u = 1
    significances: Floats  # the fitted shift along each, in σ; the sign of the vector makes it positive
    _factors: Floats = field(repr=False)  # strength · diag(C) u: its product with a shift is the part along u, in σ


@dataclass
class Distance:
    """How far the values are from the true minimum."""

    sigmas: float  # for the parameter that is furthest off
    label: int  # that parameter; 0 if `sigmas` is an upper limit for all
    chi2: float  # that is still to gain
    damped: bool = False  # whether presigmas kept the steps short


@dataclass
class LabelError:
    """The result of `errlabels` for one label."""

    label: int
    error: float
    squared_correlation: float
    steps: int


@dataclass
class Monitor:
    """Residuals or pulls of one data loop, binned by the first global label of each measurement."""

    loop: int
    labels: Indices
    mean_sigma: Floats
    bins: Indices  # (labels, measbins)


@dataclass
class TraceRequest:
    """A record that `printrecord` selected, with the conditions of the loop that fitted it."""

    loop: int
    record: int  # global number, from 1
    values: Floats
    local_iterations: int
    chicut: float


@dataclass
class State:
    """What the job has found so far. The output files are made from this and the settings alone."""

    code: int = Code.RUNNING
    solved: bool = False  # false after checkinput and empty constraints
    icheck: int = 0  # level of input checking in force
    threads: int = 1
    method: str = ""  # the one that `method auto` chose
    findings: list[Finding] = field(default_factory=list)
    tensions: list[Tension] = field(default_factory=list)  # worst first
    parameters: Parameters = field(default_factory=Parameters)
    files: list[FileSummary] = field(default_factory=list)

    zero_labels: str = ""  # the advice, if some records look as if they had a label 0
    misread: bool = False  # that is all but certain, and explains any other trouble

    nrec: int = 0  # records, without damaged ones
    nrecd: int = 0  # records in double precision
    nrece: int = 0  # records without a variable parameter
    nvgb: int = 0  # variable parameters
    nagb: int = 0  # variable parameters and multipliers
    nfgb: int = 0  # degrees of freedom that the fit uses up: nvgb - ncgb
    ncgb: int = 0  # accepted constraints
    npblck: int = 1  # disjoint blocks of parameters
    nagbn: int = 0  # most variable parameters in a record
    nalcn: int = 0  # most local parameters in a record
    naeqn: int = 0  # most equations in a record
    nbndr: tuple[int, int] = (0, 0)  # records with an upper-left, lower-right border
    nbdrx: int = 0  # largest border
    nbndx: int = 0  # largest band width
    matrix_elements: int = 0  # stored

    nloopn: int = 0  # data loops
    subito: bool = False  # the run ends, or ended, after its first step
    rows: list[IterationRow] = field(default_factory=list)
    first: LoopTotals | None = None  # of the first data loop
    last: LoopTotals | None = None  # of the latest one
    ratio: float = 0.0  # F / <W> / (ndfsum - nfgb)
    corrected_ratio: float | None = None  # over 0.9326, if down-weighting was active

    not_downhill: bool = False  # the descent test stopped the iteration
    unconverged: bool = False  # the method stopped short of its own minimum
    distance: Distance | None = None  # from the closing check
    ndefec: int = 0  # rank defect of the global matrix
    ndefpg: int = 0  # parameter groups with a rank defect
    nmiss1: int = 0  # dependent constraints
    ncgbe: int = 0  # empty constraints
    nxlow: int = 0  # most parameters with too few accepted entries in a matrix loop
    nalow: int = 0  # the same, summed over all loops
    nrderr: int = 0  # files with read errors or skipped damaged records

    histograms: list[Histogram | Plot] = field(default_factory=list)  # in the order of millepede.his
    monitors: list[Monitor] = field(default_factory=list)
    traces: list[TraceRequest] = field(default_factory=list)
    modes: Modes | None = None
    label_errors: list[LabelError] = field(default_factory=list)
    error_accuracy: float | None = None  # relative rms uncertainty of the errors, if they are estimates
    weak_modes: WeakModes | None = None  # for millepede-modes.txt
    free_directions: LinearForms | None = None  # of the latest matrix; the largest component of each is ±1
    gauge: LinearForms | None = None  # with the same terms: the constraints that hold those at the start values
    covariance: Any = None  # with the matrix, if that can answer questions after the fit

    @property
    def ntgb(self) -> int:
        return len(self.parameters.labels)

    @property
    def warnings(self) -> list[str]:
        return [each.text for each in self.findings if each._is_warning]

    @property
    def notes(self) -> list[str]:
        return [each.text for each in self.findings if not each._is_warning]

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "findings" not in stored:  # pickled by an earlier version
            findings = from_earlier(stored.pop("warnings"), stored.pop("notes"), stored["code"])
            is_fitted = stored["solved"] and stored["nagb"]
            findings.append(UNTESTED if is_fitted else finding("not_fitted", "Nothing was fitted."))
            stored |= {"findings": findings, "tensions": []}
        vars(self).update(stored)
