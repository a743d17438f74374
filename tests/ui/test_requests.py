"""The buttons and what they lead to, where the test plays the Jobs."""

import re
from datetime import UTC, datetime, timedelta

from playwright.sync_api import expect

from testbed.system import wait_until
from tests.support.page import button, node, press
from tests.support.sketches import PREFIX, daily


def annotations(rig):
    return rig.get("transforms", "job")["metadata"].get("annotations", {})


def count(page, start, end=""):
    press(page, "Backfill…")
    page.get_by_label("From", exact=True).fill(start)
    page.get_by_label("To", exact=True).fill(end)
    press(page, "Count")
    expect(button(page, "Start")).to_be_enabled()


def test_a_click_meant_for_cancel_suspends_nothing(rig, page, open_job):
    open_job()
    press(page, "Run")
    job = rig.wait_job("job", 1)
    expect(node(page, "job")).to_have_attribute("data-state", "running")
    cancel = button(page, "Cancel")
    cancel.hover()
    place = cancel.bounding_box()
    rig.finish(job, succeeded=False)
    expect(cancel).to_be_disabled()
    expect(page.locator(".verdict")).to_contain_text("the last run failed")
    assert cancel.bounding_box() == place
    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request.url))
    page.mouse.down()
    page.mouse.up()

    press(page, "Suspend")
    expect(button(page, "Resume")).to_be_enabled()
    assert len(sent) == 1
    expect(page.locator("#sidebar")).to_contain_text("Needs attention (1)")
    expect(node(page, "job")).to_have_attribute("data-state", "failed")


def test_a_request_that_waits_is_shown_and_can_be_withdrawn(rig, page, open_job):
    open_job(inputs=[{"dataset": "absent"}])
    requested = page.locator("#requested")
    press(page, "Run")
    expect(requested).to_be_visible()
    expect(button(page, "Run")).to_be_disabled()
    press(page, "Cancel")
    expect(requested).to_be_hidden()
    rig.edit("transforms", "job", inputs=[{"dataset": "source"}])
    rig.wait_waiting("job", "waiting for a request")

    press(page, "Run")
    expect(node(page, "job")).to_have_attribute("data-state", "running")
    press(page, "Run")
    expect(page.locator(".verdict").first).to_contain_text("a run is due")
    expect(requested).to_be_visible()
    press(page, "Cancel")
    expect(page.locator("#reply")).to_contain_text("cancelling")
    assert rig.wait_ended("job", 1)["phase"] == "Cancelled"
    rig.wait_waiting("job", "waiting for a request")
    assert rig.status("transforms", "job")["jobCount"] == 1


def test_a_slow_action_shows_and_the_next_one_follows_it(rig, page, open_job):
    page.clock.install()
    open_job()
    held = []
    page.route("**/api/action?*action=run*", lambda route: held.append(route))
    press(page, "Run")
    expect(page.locator("#reply .pending")).to_have_count(1)
    press(page, "Suspend")
    expect(page.locator("#reply .pending")).to_have_count(2)
    held[0].continue_()
    expect(page.locator("#reply")).to_contain_text("job suspended")
    assert PREFIX + "run-requested" in annotations(rig)
    page.clock.fast_forward(10_000)
    expect(page.locator("#reply")).to_be_empty()


def test_a_backfill_starts_as_counted_and_on_a_press_of_its_own(rig, page, open_job):
    open_job(trigger=daily(cron="* * * * *"))
    start = (datetime.now(UTC) - timedelta(minutes=3)).strftime("%Y-%m-%dT%H:%M:00Z")
    count(page, start)
    for focused in (page.get_by_label("To", exact=True), button(page, "Count")):
        focused.focus()
        for _ in range(5):
            page.keyboard.down("Enter")
            expect(button(page, "Start")).to_be_enabled()
        page.keyboard.up("Enter")
    assert PREFIX + "backfill-requested" not in annotations(rig)

    with page.expect_response("**/api/action?*") as answer:
        press(page, "Count")
    counted = answer.value.json()
    until = datetime.fromisoformat(counted["to"])
    wait_until(lambda: datetime.now(UTC) > until + timedelta(seconds=1), "a later time")
    press(page, "Start")
    backfill = rig.wait_for("transforms", "job", lambda status: status.get("backfill"))
    assert (backfill["until"], str(backfill["total"])) == (counted["to"], counted["slots"])


def test_slots_stay_as_they_ran_and_in_the_schedules_zone(rig, page, open_job):
    open_job(trigger=daily(timezone="Asia/Tokyo"))
    count(page, "2025-01-01", "2025-01-04")
    expect(page.locator("#reply")).to_contain_text(re.compile(r"Jan 1, 2025, 12:00:00\sAM GMT\+9"))
    press(page, "Start")
    counts = page.locator("#slot-counts")
    rig.finish(rig.wait_job("job", 1))
    expect(counts).to_have_text("1 succeeded, 1 running, 2 waiting")
    press(page, "Stop backfill")
    press(page, "Cancel")
    expect(counts).to_have_text("1 succeeded, 1 cancelled, 2 stopped")

    rig.edit(
        "transforms", "job", trigger=daily(cron="0 * * * *", timezone="Asia/Tokyo", suspend=False)
    )
    panel = page.locator("#panel")
    expect(panel).to_contain_text("0 * * * * Asia/Tokyo")
    expect(counts).to_have_text("1 succeeded, 1 cancelled, 2 stopped")
    first = re.compile(r"Jan 1, 2025, 12:00:00\sAM GMT\+9: succeeded")
    expect(page.locator(".slots li").first).to_have_attribute("title", first)
    expect(panel.locator("dt:text-is('Next run') + dd")).to_contain_text("GMT+9")
    expect(panel.locator(".run > span:not(.badge)").first).to_have_text(re.compile("M[SD]T$"))
    assert not re.search(r"\dT\d|[AP]M(?! (GMT\+9|M[SD]T))", panel.locator("#details").inner_text())
    page.get_by_role("button", name="Runs", exact=True).click()
    expect(page.locator("#lanes")).to_contain_text("Times in America/Denver")


def test_each_of_many_short_runs_can_be_clicked_and_is_kept_in_the_address(rig, page, open_job):
    open_job(historyLimit=50)
    name = rig.run("job", 1)["job"].removesuffix("1")
    times = ["2025-01-01T00:00:00Z", *(f"2025-06-01T00:00:{it:02}Z" for it in range(20))]
    runs = [
        rig.status("transforms", "job")["lastRun"]
        | {"id": f"{name}{n}", "job": f"{name}{n}", "number": n, "startedAt": at, "finishedAt": at}
        for n, at in enumerate(times, 1)
    ]
    status = {"history": runs[::-1], "lastRun": runs[-1], "jobCount": len(runs)}
    rig.patch("transforms", "job", {"status": status}, "status")
    page.get_by_role("button", name="Runs", exact=True).click()
    expect(page.locator(".bar")).to_have_count(len(runs))
    title = page.locator("#log-pane h3")
    for run in runs:
        page.locator(f'.bar[data-run="{run["job"]}"]').click()
        expect(title).to_have_text(f"Log of run {run['number']}")
    page.go_back()
    expect(title).to_have_text("Log of run 20")
    page.reload()
    expect(title).to_have_text("Log of run 20")
    expect(page.locator("#log")).to_be_in_viewport(ratio=1)
    press(page, "Run")
    expect(title).to_have_text("Log of run 22")
