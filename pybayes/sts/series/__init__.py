"""Series in and out: tables, dates and regressors. Plain arrays need no pandas."""

from pybayes.sts.series.design import (
    align_design,
    as_design,
    extend_design,
    read_design,
    require_design,
    unknown_rows,
)
from pybayes.sts.series.encoding import decode_timeline, encode_timeline
from pybayes.sts.series.timeline import Timeline, as_values, is_pandas, labelled, read, read_more

__all__ = [
    "Timeline",
    "align_design",
    "as_design",
    "as_values",
    "decode_timeline",
    "encode_timeline",
    "extend_design",
    "is_pandas",
    "labelled",
    "read",
    "read_design",
    "read_more",
    "require_design",
    "unknown_rows",
]
