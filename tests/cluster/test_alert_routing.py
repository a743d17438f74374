"""The guide to routing alerts, run against Alertmanager."""

import json

from testbed.paths import ROOT
from testbed.system import free_port, listening, run, wait_until
from tests.support.guides import Guide
from tests.support.loopback import Handler, LoopbackServer

GUIDE = Guide(ROOT / "docs/guides/alerts.md")


class Slack(Handler):
    def do_POST(self):
        self.server.messages.append((self.path, json.loads(self.body())))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"ok")


def test_the_guide_gets_an_alert_to_its_owners_channel(bed, tmp_path):
    config = GUIDE.blocks("yaml")[-1].replace("/etc/alertmanager/secrets/slack", str(tmp_path))
    (tmp_path / "alertmanager.yaml").write_text(config.replace("group_wait: 30s", "group_wait: 0s"))
    port = free_port()
    argv = [
        "prometheus-alertmanager",
        "--config.file=alertmanager.yaml",
        "--storage.path=.",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
    ]
    with LoopbackServer(Slack) as slack:
        slack.messages = []
        slack.listen()
        for team in ("platform", "payments"):
            (tmp_path / team).write_text(f"{slack.url}/{team}")
        server = bed.state.spawn(f"alertmanager-{port}", argv, cwd=tmp_path)
        try:
            wait_until(lambda: listening(port) or not server.alive(), "Alertmanager", 60)
            assert server.alive(), server.output()
            commands = "".join(GUIDE.blocks("sh")).replace("localhost:9093", f"127.0.0.1:{port}")
            run(["sh", "-ec", commands], cwd=tmp_path)
            [(channel, message)] = wait_until(lambda: slack.messages, "the message", 60)
        finally:
            server.stop()
    [shown] = message["attachments"]
    assert (channel, shown["title"]) == ("/payments", "DataKitDataSetStale is firing")
    assert shown["text"].startswith("A test of the route to payments.")
