"""The web console, in Chromium, against real processes."""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.support import stored
from tests.support.clusters.processes import reknit

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=alert(1)>"
SCREENS = {
    "light": {"viewport": {"width": 1200, "height": 800}},
    "dark": {"viewport": {"width": 1200, "height": 800}, "color_scheme": "dark"},
    "phone": {"viewport": {"width": 375, "height": 720}, "is_mobile": True, "has_touch": True},
}


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=60_000)
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or "chromium")


class Tab:
    def __init__(self, browser, up, screen):
        self._up, self._screen, self.errors = up, screen, []
        clipboard = ["clipboard-read", "clipboard-write"]
        self.page = browser.new_context(permissions=clipboard, **SCREENS[screen]).new_page()
        self.page.on("console", lambda m: m.type in ("error", "warning") and self._fault(m.text))
        self.page.on("pageerror", self._fault)
        self.page.on("dialog", self._fault)
        self.page.on("request", self._require_our_own)
        self.text, self.field = self.page.get_by_text, self.page.get_by_label

    def _fault(self, what):
        self.errors.append(str(what))

    def _require_our_own(self, request):
        if not request.url.removeprefix("blob:").startswith(f"{self._up.address}/"):
            self._fault(request.url)

    def sign_in(self, link=None):
        self.page.goto(link or re.search(r"http\S+#token=\S+", self._up.output())[0])
        expect(self.heading("Overview")).to_be_visible()
        return self

    def open(self, route, argument=""):
        self.page.goto(f"{self._up.address}/#/{route}/{quote(argument, safe='')}")

    def heading(self, name):
        return self.page.get_by_role("heading", name=name, exact=True)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name):
        return self.page.get_by_role("link", name=name, exact=True)

    def expect_refusals(self, *statuses):
        """Chromium logs each answer that is an error."""
        assert [re.search(r"status of (\d+)|$", e)[1] for e in self.errors] == [*map(str, statuses)]
        self.errors.clear()

    def look(self, name):
        expect(self.text("Loading…")).to_have_count(0)
        width = self.page.evaluate("() => document.documentElement.scrollWidth")
        assert width <= SCREENS[self._screen]["viewport"]["width"], f"{name} is too wide"
        if folder := os.environ.get("SCREENSHOTS"):
            path = Path(folder, f"{name}-{self._screen}.png")
            self.page.screenshot(path=path, full_page=True, caret="initial")


@pytest.fixture
def new_tab(browser, up):
    def new(screen="light"):
        tabs.append(Tab(browser, up, screen))
        return tabs[-1]

    tabs = []
    up.wait_healthy()
    yield new
    for tab in tabs:
        tab.page.context.close()
    assert [error for tab in tabs for error in tab.errors] == []


def test_the_link_signs_in_and_a_new_cluster_looks_empty(new_tab):
    tab = new_tab().sign_in()
    assert "token" not in tab.page.url
    expect(tab.text("Can lose 2 more nodes; any one node learns nothing.")).to_be_visible()
    tab.link("Secrets").click()
    expect(tab.text("There are no secrets that you may read yet.")).to_be_visible()
    tab.page.reload()
    tab.link("Drills").click()
    expect(tab.text("There is no drill among the latest jobs.")).to_be_visible()
    tab.button("Sign out").click()
    tab.page.reload()
    expect(tab.heading("Sign in")).to_be_visible()


def test_a_secret_is_stored_revealed_copied_changed_deleted_and_undeleted(new_tab, up):
    tab, name = new_tab().sign_in(), "life/pass word?#%+"
    fetched = []
    tab.page.on(
        "request", lambda r: r.method == "GET" and "/v1/secrets/" in r.url and fetched.append(r)
    )
    tab.link("Secrets").click()
    tab.button("Add a secret").click()
    tab.field("Name", exact=True).fill(name)
    tab.field("Value").fill("s3cret\n twö ")
    tab.field("Profile").select_option("ramp")
    tab.button("Store").click()
    expect(tab.heading(name)).to_be_visible()
    expect(tab.text("held", exact=True)).to_have_count(5)
    assert not fetched
    tab.button("Reveal").click()
    expect(tab.button("Hide")).to_be_visible()
    assert tab.page.locator("pre").text_content() == "s3cret\n twö "
    assert up.get(quote(name)).content == "s3cret\n twö ".encode()
    tab.button("Hide").click()
    tab.button("Copy").click()
    expect(tab.text("Copied.")).to_be_visible()
    assert tab.page.evaluate("() => navigator.clipboard.readText()") == "s3cret\n twö "
    assert "s3cret" not in tab.page.content()

    tab.button("New version").click()
    tab.field("Value", exact=True).fill("second")
    tab.button("Store").click()
    tab.button("Delete 2").click()
    tab.button("Delete").click()
    expect(tab.text("This version is deleted.")).to_be_visible()
    assert up.get(quote(name)).status_code == 404
    tab.button("Undelete 2").click()
    expect(tab.text("Version 2 is back.")).to_be_visible()
    assert up.get(quote(name)).content == b"second"
    assert up.http.get(f"/api/v1/placement/{quote(name)}").json()["scheme"].startswith("ramp")
    tab.button("Version 1").click()
    tab.button("Reveal").click()
    expect(tab.text("s3cret")).to_be_visible()


def test_a_file_goes_up_and_comes_down_exactly(new_tab, tmp_path):
    tab, content = new_tab().sign_in(), os.urandom(3_000_000)
    (tmp_path / "key.bin").write_bytes(content)
    tab.open("secrets", "files/")
    tab.button("Add a secret").click()
    tab.field("Name", exact=True).fill("files/key.bin")
    tab.field("Or a file").set_input_files(tmp_path / "key.bin")
    tab.button("Store").click()
    tab.button("Reveal").click()
    expect(tab.text("too large to show")).to_be_visible()
    with tab.page.expect_download() as download:
        tab.button("Download").click()
    assert download.value.suggested_filename == "key.bin"
    assert download.value.path().read_bytes() == content


def test_nothing_unseen_is_written_over_and_what_was_typed_is_kept(new_tab, up):
    tab = new_tab().sign_in()
    up.store({"race/taken": b"first", "race/deleted": b"first"})
    up.delete("race/deleted")
    tab.open("secrets")
    tab.button("Add a secret").click()
    tab.field("Value").fill("typed")
    for name, refusal in (
        ("race/taken", "That name is in use"),
        ("race/x/../taken", "'..'"),
        ("race/deleted", "That name is in use"),
    ):
        tab.field("Name", exact=True).fill(name)
        tab.button("Store").click()
        expect(tab.text(refusal)).to_be_visible()
    expect(tab.field("Value")).to_have_value("typed")
    tab.open("secret", "race/taken")
    tab.button("New version").click()
    up.store({"race/taken": b"theirs"})
    tab.field("Value", exact=True).fill("mine")
    tab.button("Store").click()
    expect(tab.text("Someone else has just changed this secret")).to_be_visible()
    up.assert_holds({"race/taken": b"theirs"})
    tab.expect_refusals(400, 412)
    tab.button("Store").click()
    tab.button("Store anyway").click()
    expect(tab.heading("Version 3")).to_be_visible()
    up.assert_holds({"race/taken": b"mine"})


def overtaken_form(new_tab, up, name):
    """Return a tab whose form was opened at version 1, after which another client stored 2."""
    tab = new_tab().sign_in()
    up.store({name: b"first"})
    tab.open("secret", name)
    tab.button("New version").click()
    tab.field("Value", exact=True).fill("mine")
    up.store({name: b"theirs"})
    return tab


def expect_a_question(tab, up, name):
    question = tab.heading("Store on top of version 2?")
    expect(question.or_(tab.heading("Version 3"))).to_be_visible()
    up.assert_holds({name: b"theirs"})


def test_a_double_click_on_store_does_not_write_over_anothers_change(new_tab, up):
    tab = overtaken_form(new_tab, up, "pinned/double")
    tab.button("Store").click()
    expect(tab.text("Someone else has just changed this secret")).to_be_visible()
    tab.button("Store").click()  # The second click, when the refusal came faster than it.
    expect_a_question(tab, up, "pinned/double")
    tab.button("Store anyway").dispatch_event("click", {"detail": 2})
    tab.page.get_by_role("dialog").get_by_role("button", name="Cancel").click()
    expect(tab.text("Working…")).to_have_count(0)
    expect(tab.field("Value", exact=True)).to_have_value("mine")
    up.assert_holds({"pinned/double": b"theirs"})
    tab.expect_refusals(412)


def test_a_delete_with_the_form_open_does_not_write_over_anothers_change(new_tab, up):
    tab = overtaken_form(new_tab, up, "pinned/delete")
    tab.button("Delete 1").click()
    tab.button("Delete").click()
    expect(tab.text("Version 1 is deleted.")).to_be_visible()
    tab.button("Store").click()
    expect_a_question(tab, up, "pinned/delete")

    up.store({"pinned/delete": b"later"})  # To agree to version 2 is not to agree to version 3.
    tab.button("Store anyway").click()
    expect(tab.text("Someone else has just changed this secret")).to_be_visible()
    up.assert_holds({"pinned/delete": b"later"})
    tab.expect_refusals(412)


def test_names_and_values_that_look_like_html_are_text(new_tab, up):
    tab, value = new_tab().sign_in(), "<script>alert(2)</script>"
    up.store({quote(f"<b>/{MARKUP}"): value.encode()})
    tab.link("Secrets").click()
    tab.link("<b>/").click()
    tab.link(MARKUP).click()
    tab.button("Reveal").click()
    expect(tab.page.locator("pre")).to_have_text(value)
    expect(tab.heading(f"<b>/{MARKUP}")).to_be_visible()
    assert tab.page.locator("main :is(img, script, b)").count() == 0
    with pytest.raises(sync_api.Error, match="TrustedHTML"):
        tab.page.evaluate("() => { document.body.innerHTML = '<i>markup</i>' }")
    assert all("TrustedHTML" in error for error in tab.errors)
    tab.errors.clear()


def test_names_are_found_by_prefix_and_in_pages(new_tab, up):
    tab = new_tab().sign_in()
    up.store({f"many/{number:03}": b"value" for number in range(105)})
    tab.open("secrets", "many/")
    rows = tab.page.locator("tbody tr")
    expect(rows).to_have_count(100)
    tab.button("Show more").click()
    expect(rows).to_have_count(105)
    tab.field("Names that start with").fill("many/10")
    tab.page.keyboard.press("Enter")
    expect(rows).to_have_count(5)
    tab.page.keyboard.type("9\n")
    expect(tab.text("No name that you may read starts with many/109.")).to_be_visible()


def test_a_wipe_drill_is_run_to_its_end_by_keyboard(new_tab, up):
    tab = new_tab().sign_in()
    values = up.store({"drill/archive": os.urandom(8 << 20)})

    def reach(target, key):
        expect(target).to_be_visible()
        for _ in range(30):
            tab.page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return tab.page.keyboard.press(key)
        raise AssertionError(f"Tab does not reach {target}")

    reach(tab.link("Drills"), "Enter")
    reach(tab.field("node-2"), "Space")
    reach(tab.button("Run a drill…"), "Enter")
    tab.look("confirm")
    reach(tab.button("Start the drill"), "Enter")
    expect(tab.heading("Drill: wipe node-2")).to_be_visible()
    tab.look("running")
    expect(tab.text("succeeded", exact=True)).to_be_visible()

    job = up.finished(tab.page.url.rpartition("/")[2])
    for word in ("one", "two"):
        shown = f"Round {word}: {job[f'round_{word}_bytes'] / 2**20:.1f} MiB"
        expect(tab.text(shown)).to_be_visible()
    expect(tab.page.locator(".band path")).to_have_count(len(job["flows"]))
    keys = ("wire_bytes", "lower_bound_bytes", "plain_bytes")
    ratios = [f"{job[key] / job['repaired_bytes']:.2f}\N{MULTIPLICATION SIGN}" for key in keys]
    expect(tab.page.locator(".comparison b")).to_have_text(ratios)
    tab.link("Drills").click()
    expect(tab.link("Drill: wipe node-2")).to_be_visible()
    up.assert_holds(values)


def test_a_drill_that_is_cancelled_or_too_wide_strikes_nothing(new_tab, up):
    tab, pid = new_tab().sign_in(), up.pid("node-1")
    tab.open("drills")
    tab.field("node-1").check()
    tab.button("Run a drill…").click()
    tab.page.keyboard.press("Escape")
    tab.field("node-2").check()
    tab.field("node-3").check()
    tab.button("Run a drill…").click()
    tab.button("Start the drill").click()
    expect(tab.text("The drill would leave 2 good shares")).to_be_visible()
    tab.expect_refusals(409)
    assert up.pid("node-1") == pid


def test_a_narrow_token_is_offered_only_what_it_may_do_until_it_is_revoked(new_tab, up):
    up.store({"team/key": b"value", "other/key": b"value"})
    made = up.http.post("/api/v1/tokens", json={"read": ["team/"]}).json()
    link = reknit("console", REKNIT_ADDR=up.address, REKNIT_TOKEN=made["token"]).stdout.decode()
    assert made["token"] not in link
    tab = new_tab().sign_in(link.strip())
    expect(tab.text("Only an admin's token may see jobs.")).to_be_visible()
    tab.link("Secrets").click()
    expect(tab.page.locator("tbody a")).to_have_text(["team/"])
    tab.link("team/").click()
    tab.link("key").click()
    expect(tab.button("Reveal")).to_be_visible()
    assert tab.button("Delete 1").count() == tab.button("New version").count() == 0
    up.http.delete(f"/api/v1/tokens/{made['id']}").raise_for_status()
    expect(tab.text("revoked")).to_be_visible()
    tab.field("Token").fill(up.token)
    tab.button("Sign in").click()
    expect(tab.button("New version")).to_be_visible()
    tab.expect_refusals(401)


def test_a_scrub_shows_what_it_skipped_and_what_it_found(new_tab, up):
    up.store({"rotten": os.urandom(100_000)})
    tab = new_tab().sign_in()
    stored.flip_a_bit(up.data("node-1"), "rotten")
    with up.kept_down("node-2"):
        expect(tab.text("Degraded", exact=True).first).to_be_visible()
        tab.button("Start a scrub").click()
        expect(tab.text("Shares not checked", exact=True)).to_be_visible()
        expect(tab.text("1 damaged, 0 wrong: 1 on node-1")).to_be_visible()
        tab.look("scrub")


def test_an_outage_is_shown_as_one_and_the_page_recovers(new_tab, up):
    tab = new_tab().sign_in()
    with up.kept_down("node-4"):
        expect(tab.heading("Degraded")).to_be_visible()
        expect(tab.text("Can lose 1 more node;")).to_be_visible()
        tab.look("degraded")
    expect(tab.heading("Healthy")).to_be_visible()
    with up.kept_down("gateway"):
        expect(tab.text("The gateway did not answer. What follows is from").first).to_be_visible()
        expect(tab.page.locator("header")).to_contain_text("unreachable")
        tab.look("outage")
    expect(tab.page.get_by_role("alert")).to_have_count(0)
    tab.errors[:] = [error for error in tab.errors if "Failed to load resource" not in error]


@pytest.mark.parametrize("screen", SCREENS)
def test_every_page_fits_its_screen(new_tab, up, screen):
    tab, name = new_tab(screen), f"prod/{'long-' * 20}name"
    up.store({name: b"hunter2" * 30, "prod/db/password": b"hunter2"})
    drills = [job for job in up.http.get("/api/v1/jobs").json()["jobs"] if job["kind"] == "drill"]
    drill = drills[0] if drills else up.drill("wipe", "node-2")
    tab.page.goto(up.address)
    tab.look("sign-in")
    tab.sign_in().look("overview")
    for route, argument, sign in (
        ("drills", "", "Past drills"),
        ("job", drill["id"], "Traffic, per byte repaired"),
        ("profiles", "", "The audit found no leak."),
        ("secrets", "prod/", "db/"),
        ("secret", name, "Reading takes 3 of 5."),
    ):
        tab.open(route, argument)
        expect(tab.text(sign).last).to_be_visible()
        tab.look(route)
    tab.button("Reveal").click()
    tab.button("New version").click()
    expect(tab.button("Hide")).to_be_visible()
    tab.look("editing")
