"""A bucket as an Arrow file system."""

import os

from pyarrow import fs

from plugins.base import Spec


def open_bucket(spec: Spec, path_style: bool) -> fs.FileSystem:
    """Credentials come from the environment: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."""
    # A pod should not fall back on its node's role unless it is told to.
    os.environ.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    # A checksum trailer needs a chunked upload, which many S3-compatible servers refuse.
    os.environ.setdefault("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required")
    s3 = fs.S3FileSystem(
        region=spec["region"],
        endpoint_override=spec.get("endpoint") or None,
        force_virtual_addressing=not path_style,
        allow_delayed_open=True,
        request_timeout=60,
        connect_timeout=10,
    )
    if s3.get_file_info(spec["bucket"]).type == fs.FileType.NotFound:
        raise FileNotFoundError(f"the bucket does not exist: {spec['bucket']}")
    return fs.SubTreeFileSystem(spec["bucket"], s3)
