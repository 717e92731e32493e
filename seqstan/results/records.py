"""The keys of `result.json` and of an analysis' record, as types. The docs say what each means."""

from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict

if TYPE_CHECKING:
    from seqstan.calibration.policy import RuleName
    from seqstan.simulation.base import AuditEntry, FitDiagnostics

Decision = Literal["success", "failure", "continue", "inconclusive", "stop_enrolment"]
Basis = Literal["posterior", "predictive"]
ByAnalysis = list[float]
Thresholds = list[float | None]


class BoundsRecord(TypedDict):
    lower: float | None
    upper: float | None


class HypothesisRecord(BoundsRecord):
    best: NotRequired[Literal["highest", "lowest"]]


class CriterionRecord(BoundsRecord):
    name: str
    on: Literal["posterior", "mean"]
    estimand: str
    thresholds: Thresholds
    shared: bool


class RuleRecord(TypedDict):
    """What is not required is absent from the first release's runs."""

    on: Basis
    thresholds: Thresholds
    join: NotRequired[Literal["and", "or"]]
    criteria: NotRequired[list[CriterionRecord]]


class SuccessRecord(RuleRecord):
    stops: NotRequired[Literal["trial", "enrolment", "arm"]]
    alpha: Thresholds
    alpha_of: NotRequired[Literal["any", "each"]]


class FailureRecord(RuleRecord, BoundsRecord):
    beta: Thresholds
    binding: bool
    alpha: NotRequired[Thresholds]
    at_last: NotRequired[bool]
    estimand: NotRequired[str]


class ComparisonRecord(BoundsRecord):
    success: Thresholds
    failure: Thresholds | None
    own: list[str]


class EstimateBoundary(TypedDict):
    analysis: int
    rule: "RuleName"
    met: Literal["above", "below"]
    estimate: float
    range: list[float]


class EstimateRecord(TypedDict):
    bias: float | None
    bias_se: float | None
    rmse: float | None
    rmse_se: float | None
    coverage: float | None
    coverage_se: float | None
    width: float | None
    width_se: float | None


class CheckRecord(TypedDict):
    trials: int
    correction: float


class SizesRecord(TypedDict):
    expected_n: float
    expected_n_se: float
    expected_sizes: dict[str, float]
    expected_sizes_se: dict[str, float] | None
    maximum_sizes: dict[str, int]
    analysis_patients: ByAnalysis
    allocation: dict[str, ByAnalysis]
    analysis_times: NotRequired[ByAnalysis]
    analysis_time_intervals: NotRequired[list[list[float] | None] | None]
    expected_duration: NotRequired[float]
    expected_duration_se: NotRequired[float | None]
    analysis_events: NotRequired[ByAnalysis]
    expected_events: NotRequired[float]
    expected_events_se: NotRequired[float | None]
    analysis_clusters: NotRequired[ByAnalysis]
    expected_clusters: NotRequired[float]
    expected_clusters_se: NotRequired[float]


class ReversalRecord(TypedDict):
    reversed: float | None
    reversed_se: float | None
    reversed_by_analysis: ByAnalysis | None
    reversed_failure: float | None
    reversed_failure_se: float | None


class ArmRecord(TypedDict):
    delta: float | None
    effective: float
    success: ByAnalysis
    success_se: ByAnalysis
    failure: ByAnalysis
    failure_se: ByAnalysis
    estimate: EstimateRecord | None


ByRole = dict[str, dict[str, float] | None]  # and then by dose


class SelectionFindings(TypedDict, total=False):
    selected: ByRole | None
    selected_se: ByRole | None


class SubgroupRecord(ArmRecord):
    expected_n: float
    expected_n_se: float


class ClaimRecord(TypedDict):
    subgroups: list[str]
    probability: float
    probability_se: float


class KindRecord(TypedDict):
    """The results of comparisons that are no arms, under the name of their kind."""

    comparisons: dict[str, ArmRecord] | None
    subgroups: dict[str, SubgroupRecord] | None
    claims: list[ClaimRecord] | None
    includes_ineffective: float | None
    includes_ineffective_se: float | None


class EachErrorRecord(TypedDict):
    each_error: float | None
    each_error_se: float | None
    each_error_by_analysis: ByAnalysis | None
    each_error_without_failure_rule: float | None
    each_error_without_failure_rule_se: float | None


class ArmTiming(TypedDict):
    first_stage: float
    last_stage: float
    opening_time: float | None
    closing_time: float | None


class ArmCourse(TypedDict):
    first_stage: int
    last_stage: int
    decision: Decision


class PlatformRecord(TypedDict):
    timing: dict[str, ArmTiming]
    most_stages: int
    separate_n: float
    patients_saved: float
    timelines: list[dict[str, ArmCourse]]


class ScenarioRecord(SizesRecord, ReversalRecord, KindRecord, EachErrorRecord, SelectionFindings):
    expected_stages: float
    expected_stages_se: float
    platform: PlatformRecord | None
    trials: int
    familywise_error: float
    familywise_error_se: float
    familywise_error_by_analysis: ByAnalysis
    familywise_error_without_failure_rule: float
    familywise_error_without_failure_rule_se: float
    power: float | None
    power_se: float | None
    power_lost: ByAnalysis
    arms: dict[str, ArmRecord]
    check: CheckRecord | None
    true_success: dict[str, float] | None
    values: dict[str, Any]
    delta: float | None
    success: ByAnalysis
    success_se: ByAnalysis
    failure: ByAnalysis
    failure_se: ByAnalysis
    success_without_failure_rule: ByAnalysis
    success_without_failure_rule_se: ByAnalysis
    inconclusive: float
    inconclusive_se: float
    estimate: EstimateRecord | None
    example_trials: list[dict[str, Any]]


class DoseDescription(TypedDict):
    doses: list[float] | None
    curve: str | None
    relevant: float | None


class ModelRecord(DoseDescription):
    name: str
    arms: list[str]
    delta: str
    visits: NotRequired[list[float] | None]
    baskets: bool


class PriorRecord(TypedDict):
    distributions: dict[str, str]
    probability_h1: float | None
    effective_sample_size: dict[str, float]
    notes: list[str]


class CountRun(TypedDict):
    """The first release's have no `close_calls`."""

    control: int | None
    treatment: list[int]
    decision: Decision
    close_calls: NotRequired[list[int]]


class CloseCall(TypedDict):
    """The first release's have no `of` and no `responses`."""

    analysis: int
    rule: "RuleName"
    on: Basis | Literal["mean"]
    of: NotRequired[str | None]
    outcome: str
    responses: NotRequired[list[int] | None]
    probability: float
    probability_se: float
    threshold: float
    stops: bool
    reached: dict[str, float]
    success_change: dict[str, float]


class CurvePoint(TypedDict):
    n: int
    success_thresholds: Thresholds
    failure_thresholds: Thresholds | None
    scenarios: dict[str, dict[str, ByAnalysis]]
    role: NotRequired[str]
    trials: NotRequired[int]


class SearchRecord(TypedDict):
    power: float
    anchors: list[int]
    first_answer: int | None
    curve: list[CurvePoint]
    simulated: list[CurvePoint]


class SearchFindings(TypedDict):
    n_interval: list[int] | None
    one_analysis_n: int | None
    search: SearchRecord | None


class ComparedDesign(TypedDict):
    spending: str | None
    last_size: int
    mean_expected: float


class OptimumRecord(TypedDict):
    keys: dict[str, list[float]]
    scenarios: list[str]
    measure: str
    mean_expected: float
    inflation: float | None
    one_analysis_size: int
    compared: list[ComparedDesign]
    trade_off: list[ComparedDesign]


class EffectPoint(TypedDict):
    values: dict[str, Any]
    delta: float
    success: float
    success_se: float


class DriftPoint(TypedDict):
    control: float
    success: float
    success_se: float
    power: float | None
    power_se: float | None
    effective_sample_size: float | None


class DriftRun(TypedDict):
    key: str
    entry: int | None
    planned: float
    power_is_averaged: bool
    trials: int
    audit: "list[AuditEntry]"


class DriftFindings(TypedDict):
    drift: list[DriftPoint] | None
    drift_run: DriftRun | None


class TrendPoint(TypedDict):
    trend: float
    error: float
    error_se: float
    arms: dict[str, float]
    arms_se: dict[str, float]


class MixedPoint(TypedDict):
    effective: list[str]
    values: dict[str, Any]
    familywise_error: float
    familywise_error_se: float


class MixedRecord(TypedDict):
    worst: MixedPoint
    scenarios: list[MixedPoint]
    complete: bool
    trials: int


class DesignRecord(SearchFindings, DriftFindings):
    controls: str
    trends: list[TrendPoint] | None
    format: int
    title: str
    n: int
    sizes: list[dict[str, float]]
    success: SuccessRecord
    failure: FailureRecord | None
    comparisons: dict[str, ComparisonRecord]
    scenarios: dict[str, ScenarioRecord]
    confirmed: bool
    draft: bool
    model: ModelRecord
    hypothesis: HypothesisRecord
    count: str
    randomization: str
    prior: PriorRecord
    power_by_effect: list[EffectPoint] | None
    mixed: MixedRecord | None
    one_analysis_power: float | None
    optimum: OptimumRecord | None
    boundaries: list[list[CountRun]] | None
    estimate_boundaries: list[EstimateBoundary]
    close_calls: list[CloseCall]
    engine: str
    engine_version: str
    method: str
    trials: int
    futures: int | None
    seed: int
    sampler: dict[str, Any]
    stan_fits: int
    diagnostics: "FitDiagnostics"
    audit: "list[AuditEntry]"
    warnings: list[str]


class ConditionOutcome(BoundsRecord):
    """One that is on the mean has that, and no threshold or probability."""

    on: Basis | Literal["mean"]
    estimand: str | None
    threshold: float | None
    probability: float | None
    probability_se: float | None
    mean: float | None
    mean_se: float | None
    met: bool


class RuleOutcome(ConditionOutcome):
    """How a rule came out. `met` is of the whole, and `criteria` begins with the rule's own."""

    join: Literal["and", "or"]
    criteria: list[ConditionOutcome]
    planned_threshold: float | None
    spent: float | None
    binding: NotRequired[bool]
    stops: NotRequired[Literal["trial", "enrolment", "arm"]]


class DeltaRecord(TypedDict):
    label: str
    median: float | None
    interval: list[float] | None
    level: float


class ParameterRecord(TypedDict):
    """The worst of one parameter's elements."""

    rhat: float
    ess_bulk: float
    ess_tail: float


class ChainsRecord(TypedDict):
    chains: int
    draws: int
    rhat: float
    ess: float
    divergences: int
    parameters: dict[str, ParameterRecord]


class PredictionRecord(TypedDict):
    method: Literal["regression", "nested"]
    futures: int
    distinct_futures: int
    fits: int
    bad_fits: int
    counted_fits: int
    errors: dict[str, float]
    audit: "AuditEntry | None"


class ConflictRecord(TypedDict):
    tail_probability: float
    conflict: bool
    data: list[float]
    prior: list[float]


class UnborrowedRecord(TypedDict):
    posterior_probability: float
    posterior_probability_se: float
    median: float
    interval: list[float]
    success_met: bool | None


class BorrowingRecord(TypedDict):
    conflict: bool | None
    priors: dict[str, ConflictRecord]
    without: UnborrowedRecord | None
    without_by_arm: dict[str, UnborrowedRecord]


class AdjustedRecord(TypedDict):
    estimate: float | None
    estimate_se: float | None
    interval: list[float | None]
    interval_se: list[float | None]
    level: float
    p_value: float
    p_value_se: float | None
    p_value_is_limit: bool


class StageRule(TypedDict):
    """One rule at one analysis of a running trial. Errors are cumulative."""

    error: str
    statistic: str
    threshold: float | None
    planned_threshold: float | None
    spent: float | None
    simulated: float | None
    simulated_se: float | None


class StageRecord(TypedDict):
    """One analysis of a running trial: held, or still to come."""

    analysis: int
    held: bool
    n: int
    design_analysis: int
    added: bool
    design_n: int
    n_by_arm: list[int] | None
    rules: "dict[RuleName, StageRule]"
    probabilities: dict[str, dict[str, float]]


class HistoryEntry(TypedDict):
    name: str
    date: str
    analysis: int
    n: int
    enrolled: int
    decision: Decision
    overrun: bool
    replaced: bool
    sha256: str


class ChangesRecord(TypedDict):
    since: str
    identified: bool
    new: int
    missing: int
    changed: int
    columns: dict[str, int]
    examples: list[dict[str, Any]]


class NextRecord(TypedDict):
    time: float
    interval: list[float] | None


class TrialRecord(TypedDict):
    name: str
    date: str
    repeats: str | None
    overrun: bool
    went_on: list[dict[str, Any]]
    planned_thresholds: bool
    thresholds: Literal["recalculated", "planned", "fixed"]
    schedule: list[StageRecord]
    type_one_error: float | None
    type_one_error_se: float | None
    repeated_level: float | None
    repeated_interval_se: list[float | None] | None
    notes: list[str]
    changes: ChangesRecord | None
    patients: dict[str, dict[str, Any]]
    next: NextRecord | None


class CurveRecord(TypedDict):
    of: str
    doses: list[float]
    median: list[float]
    lower: list[float]
    upper: list[float]
    arm_doses: dict[str, float]
    observed: dict[str, float | None]
    relevant: float | None


class DoseFindings(TypedDict):
    selected: ByRole | None
    selected_se: ByRole | None
    curve: CurveRecord | None


class AnalysisRecord(DoseFindings):
    format: int
    title: str
    analysis: int
    analyses: int
    n: int
    planned_n: int
    final_n: int
    count: str
    pending: int
    arms: dict[str, dict[str, Any]]
    comparisons: dict[str, dict[str, Any]] | None
    subgroups: dict[str, dict[str, Any]] | None
    pooled: dict[str, Any] | None
    opens_next: list[str] | None
    failure_reason: str | None
    hypothesis: HypothesisRecord
    posterior_probability: float | None
    posterior_probability_se: float | None
    predictive_probability: float | None
    predictive_probability_se: float | None
    enrolled: int
    enrolled_probability: float | None
    enrolled_probability_se: float | None
    decision: Decision
    too_close_to_call: bool
    success: RuleOutcome | None
    failure: RuleOutcome | None
    delta: DeltaRecord
    mixture_weights: dict[str, dict[str, list[float]]]
    borrowing: BorrowingRecord | None
    baskets: bool
    diagnostics: ChainsRecord
    prediction: PredictionRecord | None
    engine: str
    engine_version: str
    seed: int
    warnings: list[str]
    data: NotRequired[dict[str, Any]]
    next_allocation: dict[str, float] | None
    next_n: int | None
    repeated_interval: list[float | None] | None
    adjusted: AdjustedRecord | None
    history: list[HistoryEntry] | None
    trial: TrialRecord | None
