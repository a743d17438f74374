"""`python3 -m image`: compiles the programs, and writes the image as an OCI archive."""

import argparse
import tarfile
import tempfile
from pathlib import Path

from image import contents, oci


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m image", description=__doc__)
    parser.add_argument("--profile", default="release", help="cargo's profile")
    parser.add_argument(
        "--architectures", nargs="+", default=[oci.HOST], choices=list(contents.MACHINES)
    )
    parser.add_argument("--archive", type=Path, help="write the OCI archive to this file")
    parser.add_argument("--unpack", type=Path, help="write the image's files to this directory")
    parser.add_argument("--name", default="datakit-operator:latest", help="its name in the archive")
    parser.add_argument(
        "--without-kafka-tls", action="store_true", help="spare the minutes that OpenSSL takes"
    )
    options = parser.parse_args()
    for architecture in options.architectures:
        contents.compile_programs(options.profile, architecture, not options.without_kafka_tls)
    if not (options.archive or options.unpack):
        return
    with tempfile.TemporaryDirectory() as layers:
        images = [
            contents.operator_image(Path(layers), options.profile, architecture)
            for architecture in options.architectures
        ]
        if options.archive:
            with options.archive.open("wb") as file:
                oci.write_archive(file, options.name, images)
        if options.unpack:
            with tarfile.open(images[0].layers[0]) as layer:
                layer.extractall(options.unpack)


main()
