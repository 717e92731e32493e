"""The whole spec, and the checks that span its tables."""

import os
import sys
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from seqstan.errors import suggest
from seqstan.limits import MAX_CLUSTER_SIZE, MAX_SCENARIOS, MAX_TRIAL_ANALYSES
from seqstan.lineup import Lineup
from seqstan.spec.accrual import Accrual
from seqstan.spec.analyses import Analyses
from seqstan.spec.arms import CONTROL, check_arms, checked_names
from seqstan.spec.best_design import check_minimising
from seqstan.spec.comparisons import Comparison, as_shared_keys, check_comparisons, check_named
from seqstan.spec.criteria import Hypothesis, Region
from seqstan.spec.distributions import parse_distribution
from seqstan.spec.loading import read_values
from seqstan.spec.messages import BadKeyError, validate
from seqstan.spec.platform import (
    STAGE,
    TREND,
    Platform,
    check_platform,
    check_stages,
    stage_warnings,
)
from seqstan.spec.refusals import allows, refuse_pairs
from seqstan.spec.rules import Failure, RuleTable, Success
from seqstan.spec.section import Count, Section
from seqstan.spec.settings import MINIMISING_KEYS, SearchSettings, SimulationSettings
from seqstan.spec.subgroups import Subgroups, check_subgroups


def _check_distribution(text: str) -> str:
    parse_distribution(text)
    return text


def _check_scenario_value(value: Any) -> Any:
    if isinstance(value, list | tuple):
        if rows := [item for item in value if isinstance(item, list | tuple)]:
            deeper = any(isinstance(item, list | tuple) for row in rows for item in row)
            if deeper or len(rows) < len(value) or len(set(map(len, rows))) > 1:
                raise ValueError("give one flat list, or a matrix as flat lists of one length.")
        return tuple(map(_check_scenario_value, value))
    if isinstance(value, str):
        return _check_distribution(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not abs(value) <= sys.float_info.max
    ):
        raise ValueError('give a number, or a distribution such as "normal(0.1, 0.03)".')
    return value


ClusterSize = Annotated[Count, Field(le=MAX_CLUSTER_SIZE)]
DistributionText = Annotated[str, AfterValidator(_check_distribution)]
ScenarioValue = Annotated[Any, AfterValidator(_check_scenario_value)]


class ModelChoice(Section):
    """Keys beyond these are the model's own options, which the model validates."""

    model_config = ConfigDict(extra="allow")
    name: Annotated[str, AfterValidator(lambda name: name.strip().lower())] | None = None
    file: str | None = None
    object: Any = Field(None, exclude=True)
    arms: Annotated[Count | tuple[str, ...] | None, BeforeValidator(checked_names)] = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if sum(source is not None for source in (self.name, self.file, self.object)) != 1:
            for key, value in self.options.items():
                if (remedy := suggest(key, ["name", "file"])).startswith("Did"):
                    raise BadKeyError(key, value, f"there is no such key. {remedy}")
            remedy = 'give either name, such as "binomial", or file, such as "my_model.py".'
            raise BadKeyError("name", self.name, remedy)
        return self

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Covariates(Section):
    """A distribution for each covariate, or the `columns` of a `file` to resample."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, DistributionText]
    file: str | None = None
    columns: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check_file(self) -> Self:
        if (self.file is None) != (not self.columns):
            raise BadKeyError("columns", self.columns, "give file and columns together.")
        if len(set(self.names)) < len(self.names):
            raise BadKeyError("columns", self.columns, "name each covariate once.")
        return self

    @property
    def distributions(self) -> dict[str, str]:
        return dict(self.model_extra or {})

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.columns, *self.distributions)


class Clusters(Section):
    """The people in a cluster: one number, or a list from which each cluster draws its own."""

    size: ClusterSize | Annotated[tuple[ClusterSize, ...], Field(min_length=1)]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.size if isinstance(self.size, tuple) else (self.size,)


_TABLES: dict[str, type[Section]] = {
    "hypothesis": Hypothesis,
    "analyses": Analyses,
    "accrual": Accrual,
    "platform": Platform,
    "subgroups": Subgroups,
    "success": Success,
    "failure": Failure,
    "search": SearchSettings,
    "simulation": SimulationSettings,
}


class Spec(Section):
    """A validated spec. `Spec.load` makes one from a path or a dict."""

    title: str = ""
    model: ModelChoice
    priors: dict[str, DistributionText] = Field(default_factory=dict)
    covariates: Covariates = Field(default_factory=lambda: Covariates.model_validate({}))
    hypothesis: Hypothesis
    analyses: Analyses
    accrual: Accrual | None = None
    clusters: Clusters | None = None
    platform: Platform | None = None
    subgroups: Subgroups | None = None
    scenarios: Annotated[
        dict[str, dict[str, ScenarioValue]], Field(min_length=1, max_length=MAX_SCENARIOS)
    ]
    success: Success = Field(default_factory=Success.left_out)
    failure: Failure | None = None
    comparisons: dict[str, Comparison] = Field(default_factory=dict)
    search: SearchSettings = Field(default_factory=SearchSettings)
    simulation: SimulationSettings = Field(default_factory=SimulationSettings)

    @classmethod
    def load(cls, source: Any, overrides: dict[str, Any] | None = None) -> "Spec":
        """Read a TOML file or a dict. `overrides` maps dotted keys to new values."""
        return load_spec(source, overrides)

    def settled(self, chosen: Mapping[str, Any]) -> "Spec":
        """The ordinary spec that has the keys which `search.minimise` has `chosen`."""
        dropped = (
            *MINIMISING_KEYS,
            *(("anchors", "max_n") if "analyses.spacing" in chosen else ()),
        )
        given = (f"search.{key}" for key in dropped if key in self.search.model_fields_set)
        return load_spec(self, {**dict.fromkeys(given), **chosen})

    def to_dict(self) -> dict[str, Any]:
        """The keys that were given, as plain values. A model given as an object is left out."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True, by_alias=True)

    @property
    def named_arms(self) -> tuple[str, ...]:
        """The arms' names, or none where the spec only gives their number."""
        return self.model.arms if isinstance(self.model.arms, tuple) else ()

    @property
    def judged_arms(self) -> tuple[str, ...]:
        """The arms that can succeed or be dropped, where it is arms that are compared."""
        arms = self.named_arms or ("treatment",)
        return tuple(arm for arm in arms if self.hypothesis.best or arm != CONTROL)

    @property
    def compares(self) -> Literal["arms", "subgroups", "named"]:
        """What has a decision each: arms, subgroups, or comparisons that the user has named."""
        if self.subgroups:
            return "subgroups"
        return "named" if any(own.arms is not None for own in self.comparisons.values()) else "arms"

    @property
    def comparison_names(self) -> tuple[str, ...]:
        """The names of whatever can succeed or be dropped."""
        if self.subgroups:
            return tuple(self.subgroups.shares)
        return tuple(self.comparisons) if self.compares == "named" else self.judged_arms

    @property
    def pools(self) -> bool:
        """Whether success is one claim for the subgroups that are still open."""
        return bool(self.subgroups and self.subgroups.claim == "pooled")

    @property
    def lineup(self) -> Lineup | None:
        """When a platform's arms open."""
        arms = tuple(arm for arm in self.judged_arms if arm != CONTROL)
        return self.platform.lineup(arms, self.analyses) if self.platform else None

    @property
    def stages(self) -> int:
        """The most stages of enrolment, each of which ends with an analysis."""
        return lineup.stages if (lineup := self.lineup) else self.analyses.number

    @property
    def controls(self) -> Literal["concurrent", "all", "period", "smoothed"]:
        """The controls that an arm is compared with, or how their stages are adjusted for."""
        return self.analyses.controls or ("concurrent" if self.platform else "all")

    @property
    def uses_earlier_controls(self) -> bool:
        """Whether an arm is compared with controls who were enrolled before it opened."""
        if self.controls == "concurrent" or self.compares != "arms" or self.hypothesis.best:
            return False
        if self.lineup:
            return any(self.lineup.planned)
        opens, arms = map(self.first_stage_of, self.judged_arms), self.named_arms or (CONTROL,)
        has_controls = CONTROL in arms and self.analyses.enrols_controls and self.model.arms != 1
        return has_controls and max(opens) > self.first_stage_of(CONTROL)

    @property
    def has_stages(self) -> bool:
        """Whether patients have the column `stage`. A user's model gets it only on request."""
        if self.platform or self.analyses.controls or self.simulation.trends:
            return True
        is_asked = any(TREND in scenario for scenario in self.scenarios.values())
        is_free = TREND not in self.named_arms and not {STAGE, TREND} & {*self.covariates.names}
        if is_asked and TREND not in self.named_arms:
            return bool(self.model.name)
        return bool(self.model.name) and is_free and self.uses_earlier_controls

    @property
    def has_exact_arms(self) -> bool:
        """Whether blocks give each arm just its planned share of every stage."""
        return self.analyses.has_exact_arms and not self.subgroups

    def first_stage_of(self, arm: str) -> int:
        """The first stage, counted from 0, that the allocation gives to that arm."""
        arms = self.named_arms or ("treatment", CONTROL)
        if self.platform or arm not in arms:
            return 0
        stages = enumerate(self.analyses.shares(len(arms)))
        return next(stage for stage, shares in stages if shares[arms.index(arm)])

    def hypothesis_of(self, arm: str) -> Hypothesis:
        """The H1 against which that comparison is judged."""
        own = self.comparisons.get(arm, Comparison())
        return self.hypothesis.model_copy(update=own.own_bounds)

    @property
    def takes_dropout(self) -> bool:
        """Whether a scenario's `dropout` is the trial's, and not a parameter of a user's model."""
        return bool(self.model.name) or bool(self.accrual and self.accrual.dropout is not None)

    @property
    def has_dropout(self) -> bool:
        """Whether patients leave, in the plan or in any scenario."""
        in_scenario = any("dropout" in scenario for scenario in self.scenarios.values())
        return bool(self.accrual and self.accrual.dropout) or (self.takes_dropout and in_scenario)

    @property
    def calibrated(self) -> bool:
        """Whether any threshold is left open."""
        return self.success.calibrated or bool(self.failure and self.failure.calibrated)

    @property
    def rules(self) -> dict[str, RuleTable]:
        """The rules that the spec gives, by name."""
        rules = {"success": self.success if self.success.is_given else None}
        return {k: rule for k, rule in {**rules, "failure": self.failure}.items() if rule}

    @property
    def regions(self) -> dict[str, Region]:
        """Every region whose posterior probability is needed, by the name of that statistic."""
        named = {"posterior": self.hypothesis.region}
        if self.failure and self.failure.has_own_bounds:
            named["harm"] = self.failure.region
        criteria = (criterion for rule in self.rules.values() for criterion in rule.criteria)
        return named | {str(criterion.region): criterion.region for criterion in criteria}

    @property
    def calibrating_scenarios(self) -> tuple[str, ...]:
        """The scenarios that a search simulates."""
        wanted = ("null", "alternative", *self.success.under, *self.search.under)
        wanted += self.search.minimise or ()
        return tuple(name for name in dict.fromkeys(wanted) if name in self.scenarios)

    @property
    def predictive_analyses(self) -> set[int]:
        """The interims, counted from 0, at which a rule reads the predictive probability."""
        number = self.analyses.number
        rules = [rule for rule in self.rules.values() if rule.on == "predictive"]
        return {t - 1 for rule in rules for t in rule.analyses(number) if t < number}

    @property
    def stops_enrolment(self) -> bool:
        """Whether an interim's success only ends enrolment, which is the Goldilocks rule."""
        return self.success.stops == "enrolment"

    def predictions(self, analysis: int) -> list[str]:
        """The predictive statistics that the rules read at that interim, counted from 0."""
        read = (
            "enrolled" if name == "success" and self.stops_enrolment else "predictive"
            for name, rule in self.rules.items()
            if rule.on == "predictive" and analysis + 1 in rule.analyses(self.analyses.number)
        )
        return list(dict.fromkeys(read)) if analysis in self.predictive_analyses else []

    @property
    def most_trials(self) -> int:
        """The most trials of each scenario that memory is allowed to hold."""
        comparisons = len(self.comparison_names)
        # Several comparisons have more features each, and may need a run that ignores failure.
        cost = comparisons * (1 if comparisons == 1 else 4)
        return MAX_TRIAL_ANALYSES // (self.analyses.number * len(self.scenarios) * cost)

    @property
    def warnings(self) -> list[str]:
        failure, last = self.failure, self.analyses.number
        note = (
            f"failure.at lists the last analysis, {last}, where the rule applies only with "
            "at_last = true. That entry is ignored."
        )
        is_ignored = failure and last in (failure.at or ()) and not failure.at_last
        can_choose_controls = allows(self, "analyses.controls", "concurrent")
        return [*([note] if is_ignored else []), *stage_warnings(self, can_choose_controls)]

    def require_scenario(self, name: str, purpose: str) -> None:
        if name not in self.scenarios:
            remedy = f"{purpose} needs it. Add it, or rename one of: {', '.join(self.scenarios)}."
            raise BadKeyError(f"scenarios.{name}", None, remedy)

    def check_n(self, key: str, n: int) -> None:
        low, high = self.analyses.smallest_n, self.analyses.largest_n
        if not low <= n <= high:
            raise BadKeyError(key, n, f"with this spacing, use an n from {low} to {high:,}.")

    @model_validator(mode="before")
    @classmethod
    def _refuse_misplaced_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        places = [("", cls, values), *((f"{t}.", s, values.get(t)) for t, s in _TABLES.items())]
        for prefix, section, table in places:
            for key, value in table.items() if isinstance(table, Mapping) else ():
                homes = [name for name, other in _TABLES.items() if key in other.known_keys()]
                if homes and key not in section.known_keys():
                    remedy = f"this belongs under [{'] or ['.join(homes)}]. Move it there."
                    raise BadKeyError(prefix + key, value, remedy)
        return values

    @model_validator(mode="before")
    @classmethod
    def _let_the_others_go_on(cls, values: Any) -> Any:
        """In a platform, among subgroups and among factors, a success settles only its own."""
        if not (isinstance(values, Mapping) and isinstance(values.get("success"), Mapping)):
            return values
        tables = given.values() if isinstance(given := values.get("comparisons"), Mapping) else ()
        are_named = any(isinstance(own, Mapping) and "arms" in own for own in tables)
        if are_named or any(values.get(key) is not None for key in ("platform", "subgroups")):
            return {**values, "success": {"stops": "arm", **values["success"]}}
        return values

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        number = self.analyses.number
        if not self.rules:
            raise BadKeyError("success", None, "a design needs [success], [failure] or both.")
        if self.subgroups:
            check_subgroups(self)
        if any(own.arms is not None for own in self.comparisons.values()):
            check_named(self)
        check_arms(self)
        refuse_pairs(self)
        if self.platform:
            check_platform(self)
        check_stages(self)
        self._check_course()
        for table, rule in self.rules.items():
            if max(rule.at or [1]) > number:
                raise BadKeyError(f"{table}.at", rule.at, f"use analyses from 1 to {number}.")
            if not rule.analyses(number):
                remedy = (
                    "there is no interim analysis for it. To apply it at the last analysis, add "
                    "at_last = true."
                )
                raise BadKeyError(table, None, remedy)
            rule.check_lengths(table, number)
            if self.search.minimise is None:
                rule.check_not_open(table, number)
        check_comparisons(self)
        if self.search.minimise:
            check_minimising(self.search, self.analyses, self.success, self.failure, self.accrual)
        if self.stops_enrolment and len(self.success.analyses(number)) < 2:
            remedy = "the success rule applies at no interim analysis, so it cannot stop enrolment."
            raise BadKeyError("success.stops", "enrolment", remedy)
        if self.success.calibrated:
            self.require_scenario("null", "calibrating to alpha")
        for table, key in (("success", "under"), ("search", "under"), ("search", "minimise")):
            names = getattr(section := getattr(self, table), key) or ()
            for name in names if key in section.model_fields_set else ():
                if name not in self.scenarios:
                    remedy = f"there is no scenario '{name}'. {suggest(name, self.scenarios)}"
                    raise BadKeyError(f"{table}.{key}", names, remedy)
        if self.failure:
            self._check_failure(self.failure)
        for key in ("anchors", "grid"):
            for n in getattr(self.search, key) or ():
                self.check_n(f"search.{key}", n)
        if self.search.max_n is not None:
            self.check_n("search.max_n", self.search.max_n)
        self._check_effort()
        return self

    def _check_course(self) -> None:
        count, accrual = self.analyses.count, self.accrual or Accrual()
        if self.clusters and count != "clusters":
            remedy = 'with [clusters], the analyses count those. Write count = "clusters".'
            raise BadKeyError("analyses.count", count, remedy)
        if count == "clusters" and not self.clusters:
            remedy = 'count = "clusters" needs the people in a cluster. Give one number, or a list.'
            raise BadKeyError("clusters.size", None, remedy)
        if count in ("enrolled", "time") and not accrual.paced:
            remedy = f'count = "{count}" needs the pace of enrolment. Give duration or rate.'
            raise BadKeyError("accrual.duration", None, remedy)
        if count == "time" and not accrual.patients:
            remedy = 'count = "time" needs the number of patients who enrol in all.'
            raise BadKeyError("accrual.patients", None, remedy)

    def _check_effort(self) -> None:
        alpha, power = self.success.alpha, self.search.power
        overall = alpha[-1] if isinstance(alpha, tuple) else alpha
        if overall and power and power <= overall:
            remedy = f"any design has a power of alpha = {overall:g}. Ask for more, such as 0.8."
            raise BadKeyError("search.power", power, remedy)
        if (self.simulation.trials or 0) > self.most_trials:
            remedy = f"with these arms, analyses and scenarios, use at most {self.most_trials:,}."
            raise BadKeyError("simulation.trials", self.simulation.trials, remedy)

    def _check_failure(self, failure: Failure) -> None:
        if failure.calibrated:
            self.require_scenario(failure.under[0], f"calibrating to {failure.error_key}")
        if failure.on == "predictive" and not self.success.is_given:
            remedy = "that predicts final success, which [success] must then define."
            raise BadKeyError("failure.on", failure.on, remedy)
        if failure.spending and failure.error is None and self.search.power is None:
            remedy = "it spends 1 - power. Give power under [search], or beta or alpha."
            raise BadKeyError("failure.spending", failure.spending, remedy)
        if failure.beta is not None and self.search.power is not None:
            spent = failure.beta[-1] if isinstance(failure.beta, tuple) else failure.beta
            if spent > 1 - self.search.power + 1e-12:
                remedy = f"keep it within 1 - power = {1 - self.search.power:g}."
                raise BadKeyError("failure.beta", failure.beta, remedy)


SpecSource = Spec | Mapping[str, Any] | str | os.PathLike[str]


def load_spec(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> Spec:
    """File names in the spec become absolute. An override of None removes its key."""
    if isinstance(source, Spec):
        given, source = source.model.object, source.to_dict()
        if given is not None:
            source["model"]["object"] = given
    spec = validate(Spec, read_values(source, overrides))
    # One arm has nobody to differ from.
    if len(spec.comparison_names) == 1 and spec.comparisons and spec.compares == "arms":
        return load_spec(spec, as_shared_keys(*spec.comparisons.values()))
    return spec
