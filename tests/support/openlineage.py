"""Checks events against the classes that OpenLineage generates from its JSON Schemas."""

import re
from enum import Enum
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import attr
from openlineage.client import facet_v2
from openlineage.client.event_v2 import RunEvent
from openlineage.client.generated.base import BaseFacet, DatasetFacet

from testbed.kube import Object

# The classes do not say which key a facet goes under.
FACETS = {
    "nominalTime": facet_v2.nominal_time_run.NominalTimeRunFacet,
    "processing_engine": facet_v2.processing_engine_run.ProcessingEngineRunFacet,
    "errorMessage": facet_v2.error_message_run.ErrorMessageRunFacet,
    "jobType": facet_v2.job_type_job.JobTypeJobFacet,
    "schema": facet_v2.schema_dataset.SchemaDatasetFacet,
    "columnLineage": facet_v2.column_lineage_dataset.ColumnLineageDatasetFacet,
    "dataQualityAssertions": (
        facet_v2.data_quality_assertions_dataset.DataQualityAssertionsDatasetFacet
    ),
    "dataQualityMetrics": facet_v2.data_quality_metrics_dataset.DataQualityMetricsDatasetFacet,
    "outputStatistics": (
        facet_v2.output_statistics_output_dataset.OutputStatisticsOutputDatasetFacet
    ),
}


def major_version(url: str) -> str:
    """Within one, a schema only gains optional fields."""
    return re.sub(r"/(\d+)-\d+-\d+/", r"/\1/", url)


def decode(kind: Any, value: Any) -> Any:
    """The client checks formats and required fields; types and unknown fields are checked here."""
    if get_origin(kind) is UnionType:
        return decode(get_args(kind)[0], value)
    assert isinstance(value, dict if attr.has(kind) else get_origin(kind) or object), (kind, value)
    if get_origin(kind) is list:
        return [decode(get_args(kind)[0], item) for item in value]
    if get_origin(kind) is dict:
        item = get_args(kind)[1]
        if not issubclass(item, BaseFacet):
            return {key: decode(item, one) for key, one in value.items()}
        # The specification has assertions only on inputs. On an output they are a plain facet.
        placed = (key for key in value if (key, item) != ("dataQualityAssertions", DatasetFacet))
        assert all(issubclass(FACETS[key], item) for key in placed), f"misplaced: {list(value)}"
        return {key: decode(FACETS[key], one) for key, one in value.items()}
    if issubclass(kind, Enum):
        return kind(value)
    if not attr.has(kind):
        assert type(value) is kind, (kind, value)
        return value

    fields, types = dict(value), get_type_hints(kind)
    for prefix in ("", "_"):
        if f"{prefix}schemaURL" in types:
            url = fields.pop(f"{prefix}schemaURL")
            assert major_version(url) == major_version(kind._get_schema())
            assert fields[f"{prefix}producer"].startswith("https://")
    return kind(**{key.lstrip("_"): decode(types[key], one) for key, one in fields.items()})


def validate(event: Object) -> Object:
    decode(RunEvent, event)
    return event
