"""Series in and out: tables, dates and regressors. Plain arrays need no pandas."""

from pybayes.sts.series.design import (
    align_design,
    as_design,
    extend_design,
    read_design,
    require_design,
    unknown_rows,
    values_at,
)
from pybayes.sts.series.encoding import decode_timeline, encode_timeline
from pybayes.sts.series.panel import Panel, read_many
from pybayes.sts.series.reading import as_values, read, read_more
from pybayes.sts.series.timeline import Timeline, labelled

__all__ = [
    "Panel",
    "Timeline",
    "align_design",
    "as_design",
    "as_values",
    "decode_timeline",
    "encode_timeline",
    "extend_design",
    "labelled",
    "read",
    "read_design",
    "read_many",
    "read_more",
    "require_design",
    "unknown_rows",
    "values_at",
]
