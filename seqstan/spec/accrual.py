"""The [accrual] table: calendar time."""

from seqstan.spec.section import Count, Positive, Section


class Accrual(Section):
    patients: Count | None = None
    patients_per_event: Positive | None = None
    duration: Positive | None = None
    rate: Positive | None = None
