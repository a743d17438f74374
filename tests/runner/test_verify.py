"""What the runner prints for `verify` and `reload`, which the CLI reads from a pod's log."""

import json

from tests.runner.pod import Store
from tests.support.project import put


def test_each_table_and_each_step_is_a_line_of_json(pods, tmp_path):
    disk = Store("disk", "file", {"path": str(tmp_path / "disk")})
    ends = [disk.data(prefix="from/")], [disk.data(prefix="to/")]

    def printed(*argv):
        run = pods.run(argv, *ends, options={"incremental": True})
        run.succeeds()
        return [json.loads(line) for line in run.output.splitlines()]

    put(tmp_path / "disk", "from/a/1.csv", "id\n1\n")
    printed("sync")
    put(tmp_path / "disk", "from/b/1.csv", "id\n2\n")
    results = {line["table"]: line["result"] for line in printed("verify")}
    assert results == {"a": "equal", "b": "different"}
    assert printed("reload", "--table=a") == [{"done": "to be copied again: a"}]
