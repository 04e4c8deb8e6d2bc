"""The interactive page, used with a mouse and a keyboard."""

import pandas as pd
import pytest
from browser import DRIVER, PROGRAM, Browser
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from stand_in_comparison import KINDS, changes

import concord_torch as ct
from concord_torch._command.main import main

NAMES = [
    "</script><script>document.title='x'</script>",
    '<b>"it\'s"</b> &amp;',
    "<!--<script>",
    "遺伝子 ж \u2028🧬",
    "@DATA@ $a_1$ %{x}",
    "<img src=x onerror=alert(1)>",
    *"abcdef",
]
FRAME = pd.DataFrame(ct.datasets.ar2(900, 12).X.numpy(), columns=NAMES)
RESULT = ct.infer(FRAME, 0.001)


@pytest.fixture(scope="module")
def chromium():
    if not (PROGRAM and DRIVER):
        pytest.skip("needs chromium and chromedriver")
    with Browser() as started:
        yield started


@pytest.fixture
def show(chromium, tmp_path):
    def opened(graphs, **options):
        ct.plot.interactive(graphs, tmp_path / "graph.html", **options)
        chromium.open(tmp_path / "graph.html")
        return chromium

    yield opened
    assert chromium.get_log("browser") == []


def test_the_command_writes_a_page_whose_names_are_inert(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    assert main(["infer", str(tmp_path / "data.csv"), "--plot", str(tmp_path / "graph.html")]) == 0
    page = (tmp_path / "graph.html").read_text(encoding="utf-8")
    assert "onerror=alert(1)" in page and not any(name in page for name in NAMES[:3])


def test_errors():
    with pytest.raises(ValueError, match="same variables"):
        ct.plot.interactive([RESULT, ct.fit(FRAME.iloc[:, :3], 0.1)])
    with pytest.raises(TypeError, match="results of fit or infer"):
        ct.plot.interactive([])
    with pytest.raises(ValueError, match="size must be a numeric column"):
        ct.plot.interactive(changes(), size="predictability")
    with pytest.raises(ValueError, match="cannot share a page"):
        ct.plot.interactive([changes(), ct.fit(FRAME[list("abcdef")], 0.1)])


@pytest.mark.slow
def test_a_click_shows_the_neighbours_and_names_stay_text(show):
    page = show(RESULT, groups=["<i>one</i>", "two"] * 6)
    assert "<i>one</i>" in page.texts("#groups .text")
    assert set(NAMES[1:3] + NAMES[4:]) < set(page.texts(".annotation-text"))
    page.click_at(page.nodes()[2])
    page.until(lambda: page.texts("#heading") == [f"{NAMES[2]}: 4 neighbours"])
    assert set(page.texts("#edges .name")) == {NAMES[k] for k in (0, 1, 3, 4)}
    name, size, interval, _ = page.texts("#edges tr:first-child td")
    estimate, (low, high), _ = RESULT.test(NAMES[2], name)
    assert f"{size} {interval}".replace("−", "-") == f"{estimate:.2f} {low:.2f} to {high:.2f}"
    assert page.title != "x" and not page.texts("img, b, i")


@pytest.mark.slow
def test_search_sort_and_strength(show):
    page, table = show(RESULT), RESULT.to_pandas()
    page.one("#columns th:last-child button").click()
    page.one("#columns th:last-child button").click()
    weakest = table.sort_values("q_value").iloc[-1]
    assert page.texts("#edges tr:first-child .name") == [weakest.source, weakest.target]
    page.one("#strength").send_keys(Keys.ARROW_RIGHT * 84)
    strong = (table.partial_correlation.abs() >= 0.42).sum()
    assert 0 < strong < len(table)
    page.until(lambda: page.texts("#heading") == [f"{strong} edges"])
    page.one("#search").send_keys("Ж")
    page.one("#matches button").click()
    assert page.texts("#heading")[0].startswith(NAMES[3])


@pytest.mark.slow
def test_zoom_and_pan(show):
    page = show(RESULT)

    def span():
        return page.execute_script("return document.getElementById('picture').layout.xaxis.range")

    (left, right), middle = span(), page.one("#picture")
    ActionChains(page).scroll_from_origin(ScrollOrigin.from_element(middle), 0, -300).perform()
    page.until(lambda: span()[1] - span()[0] < 0.98 * (right - left))
    zoomed = span()
    ActionChains(page).click_and_hold(middle).move_by_offset(90, 0).pause(0.2).release().perform()
    page.until(lambda: span()[0] < zoomed[0])
    page.one("#reset").click()
    page.until(lambda: span() == [left, right])


@pytest.mark.slow
def test_saved_graphs_share_a_layout_and_come_in_order(show, tmp_path):
    graphs = dict(zip((2, 10), ct.path(FRAME, [0.35, 0.05])))
    for step, graph in graphs.items():
        graph.save(tmp_path / f"step{step}.npz")
    page = show(tmp_path)
    positions = [node.get_attribute("transform") for node in page.nodes()]
    assert page.texts("#heading, #frame-value") == ["1 of 2: step2", f"{graphs[2].n_edges} edges"]
    page.one("#frame").send_keys(Keys.ARROW_RIGHT)
    page.until(lambda: page.texts("#heading") == [f"{graphs[10].n_edges} edges"])
    assert [node.get_attribute("transform") for node in page.nodes()] == positions


@pytest.mark.slow
def test_it_says_when_it_shows_a_part(show):
    assert not show(ct.fit(FRAME, 2.0)).one("#notice").is_displayed()
    page = show(RESULT, max_edges=3)
    assert "strongest 3 edges" in page.one("#notice").text
    expected = [name for edge in RESULT.strongest_edges(3) for name in edge[:2]]
    assert page.texts("#edges .name") == expected


@pytest.mark.slow
def test_it_shows_in_a_notebook(chromium, tmp_path):
    cell = '<meta charset="utf-8">' + ct.plot.interactive(RESULT)._repr_html_()
    (tmp_path / "notebook.html").write_text(cell, encoding="utf-8")
    chromium.get((tmp_path / "notebook.html").as_uri())
    chromium.switch_to.frame(0)
    chromium.until_drawn()
    assert len(chromium.nodes()) == 12


def markers(page, key):
    return page.execute_script(f"return document.getElementById('picture').data[0].marker.{key}")


@pytest.mark.slow
def test_the_modules_are_listed_and_a_click_shows_one(show):
    tokens = [NAMES[0], "\n", "\ud800", *map(str, range(500))]
    page, table = show(RESULT, group_names={1: tokens}), RESULT.nodes()
    assert page.texts("#groups .count") == [
        str(n) for n in table.module.value_counts(sort=False).sort_index()
    ]
    assert page.texts("#groups .text")[0] == "module 0"
    assert (
        len(set(zip(markers(page, "color"), table.module))) == len(set(markers(page, "color"))) > 1
    )
    page.one("#groups button:nth-child(2)").click()
    assert page.texts("#details button") != [] and page.title != "x"
    assert set(page.texts("#details button")) == set(table.index[table.module == 1])
    assert page.texts("#description")[0].startswith(rf"1: {NAMES[0]}, \n, \ud800, 0, 1")
    assert len(page.texts("#edges tr")) == RESULT.between(total="count").loc[1, 1]
    assert [opacity == 1 for opacity in markers(page, "opacity")] == list(table.module == 1)
    page.one("#groups button:nth-child(2)").click()
    assert page.texts("#heading") == [f"{RESULT.n_edges} edges"]


@pytest.mark.slow
def test_nodes_are_sized_by_a_column(show):
    page, table = show(RESULT, size="predictability"), RESULT.nodes()

    def follows(column):
        return pd.Series(markers(page, "size"), NAMES).pow(2).corr(table[column]) > 0.9999

    assert follows("predictability") and not follows("bridge_strength")
    page.one("#measure option[value=bridge_strength]").click()
    page.until(lambda: follows("bridge_strength"))
    page.one("#search").send_keys("Ж", Keys.ENTER)
    assert f"strength {table.strength[NAMES[3]]:.2f}" in page.texts("#details span")


@pytest.mark.slow
def test_changes_have_their_styles_and_both_values(show):
    page = show(changes())
    assert page.texts("#legend > span") == list(KINDS)
    lines = page.execute_script("return view.shapes.map(shape => shape.line)")
    assert len({line["color"] for line in lines}) == len({line["dash"] for line in lines}) == 5
    expected = ["c", "d", "reversed", "+0.70", "−0.60", "−1.30", "−1.40 to −1.20", "0.020"]
    assert page.texts("#edges tr:first-child td") == expected


@pytest.mark.slow
def test_nodes_without_edges_are_listed_together(show):
    for graph in ct.fit(FRAME, 5.0), ct.fit(FRAME[["a"]], 0.1):
        page = show(graph, size="strength")
        page.one("#groups button").click()
        assert page.texts("#groups span") == ["", "no edges", str(graph.n_nodes)]
