// Names reach the document only as textContent, and Plotly only through escaped().
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { names, frames, groups, groupOf, styles } = data;
const [xs, ys] = data.positions;
const picture = byId("picture");

const WIDTH_LEVELS = 4;
const ROWS_PER_PAGE = 100;
const MAX_LABELS = 60;
const LABELLED_HUBS = 15;
const MAX_MEMBERS = 200;
const EDGE = data.showsChanges ? "change" : "edge";
const WEIGHT = data.showsChanges ? "difference" : "size";

const state = {
  frame: 0,
  threshold: 0,
  node: null, // at most one of node and group is chosen
  group: null,
  measure: data.measure,
  sort: WEIGHT,
  descending: true,
  rows: ROWS_PER_PAGE,
};
const frame = () => frames[state.frame];
const size = (edge) => Math.abs(frame().weight[edge]);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const signed = (x) => (x < 0 ? "−" : "+") + Math.abs(x).toFixed(2);
const largest = (values) => values.reduce((a, b) => Math.max(a, Math.abs(b)), 0);
const strongest = largest(frames.map((one) => largest(one.weight))) || 1;
const inWords = (measure) => measure.replace("_", " ");
const shortened = (text) => ([...text].length > 32 ? [...text].slice(0, 31).join("") + "…" : text);
const hoverTexts = names.map((name, k) => `${escaped(name)}<br>${escaped(shortened(groups[groupOf[k]].text))}`);
let visible = [];
let importance = []; // each node's measure, scaled from 0 to 1

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function link(text, action) {
  return Object.assign(element("button", text, "link"), { type: "button", onclick: action });
}

function endsOf(edge) {
  const [one, other] = [frame().ends[0][edge], frame().ends[1][edge]];
  return other === state.node ? [other, one] : [one, other];
}

const touchesChosen = (edge) => endsOf(edge)[0] === state.node;

const membersOf = (group) => [...names.keys()].filter((node) => groupOf[node] === group);
const byImportance = (nodes) => nodes.sort((a, b) => importance[b] - importance[a]);

// The visible edges of the chosen node, or within the chosen group, or else all of them.
function chosenEdges() {
  if (state.node !== null) return visible.filter(touchesChosen);
  if (state.group === null) return [...visible];
  return visible.filter((edge) => endsOf(edge).every((node) => groupOf[node] === state.group));
}

// The chosen node and its neighbours, or the members of the chosen group, or else null.
function chosenNodes() {
  if (state.node !== null) return [state.node, ...chosenEdges().map((edge) => endsOf(edge)[1])];
  return state.group === null ? null : byImportance(membersOf(state.group));
}

// A shape has one style, so edges are pooled by style and strength. Traces are far slower to draw.
function edgeShapes(edges, opacity, scale) {
  const shapes = Array.from({ length: styles.length * WIDTH_LEVELS }, (_, k) => {
    const level = (Math.floor(k / styles.length) + 1) / WIDTH_LEVELS;
    const { colour, dashes } = styles[k % styles.length];
    // Weak changes do not fade, so that their colours and dashes stay readable.
    const width = scale * (data.showsChanges ? 1.2 + 2 * level : 0.4 + 3 * level);
    return {
      type: "path",
      layer: "below",
      path: "",
      opacity: opacity * (data.showsChanges ? 0.9 : 0.1 + 0.8 * level ** 1.3),
      line: { color: colour, width, dash: dashes.map((length) => `${length * width}px`).join() || "solid" },
    };
  });
  for (const edge of edges) {
    const level = Math.min(Math.floor(WIDTH_LEVELS * (size(edge) / strongest) ** 0.7), WIDTH_LEVELS - 1);
    const [i, j] = endsOf(edge);
    shapes[styles.length * level + frame().style[edge]].path += `M${xs[i]},${ys[i]}L${xs[j]},${ys[j]}`;
  }
  return shapes.filter(({ path }) => path);
}

function diameter(node) {
  const base = Math.min(Math.max(150 / Math.sqrt(names.length), 3.5), 13);
  return base * Math.sqrt(0.5 + 2.2 * importance[node]) + 6 * (node === state.node);
}

function nodeTrace(chosen) {
  const isChosen = new Set(chosen);
  return {
    mode: "markers",
    x: xs,
    y: ys,
    text: hoverTexts,
    hoverinfo: "text",
    marker: {
      color: groupOf.map((group) => groups[group].colour),
      size: names.map((_, node) => diameter(node)),
      opacity: chosen ? names.map((_, node) => (isChosen.has(node) ? 1 : 0.2)) : 1,
      line: { color: "white", width: names.length > 1000 ? 0 : 0.7 },
    },
  };
}

// Drops each node whose label would cover that of an earlier one.
function withoutOverlaps(nodes) {
  const span = ({ range }) => range[1] - range[0];
  const wide = (60 * span(view.xaxis)) / picture.clientWidth;
  const high = (18 * span(view.yaxis)) / picture.clientHeight;
  const covers = (a, b) => Math.abs(xs[a] - xs[b]) < wide && Math.abs(ys[a] - ys[b]) < high;
  return nodes.reduce((kept, a) => (kept.some((b) => covers(a, b)) ? kept : [...kept, a]), []);
}

// Labels the chosen nodes, all the nodes in view if they are few, or else the largest in view.
function annotations() {
  let nodes = chosenNodes();
  if (nodes) {
    nodes = withoutOverlaps(nodes.slice(0, 300)).slice(0, MAX_LABELS);
  } else {
    const [[left, right], [bottom, top]] = [view.xaxis.range, view.yaxis.range];
    nodes = [...names.keys()].filter((k) => left < xs[k] && xs[k] < right && bottom < ys[k] && ys[k] < top);
    if (nodes.length > MAX_LABELS)
      nodes = withoutOverlaps(byImportance(nodes).slice(0, 300)).slice(0, LABELLED_HUBS);
  }
  return nodes.map((node) => ({
    x: xs[node],
    y: ys[node],
    text: escaped(shortened(names[node])),
    showarrow: false,
    yshift: 9 + diameter(node) / 2,
    bgcolor: "rgba(255,255,255,0.7)",
    borderpad: 0,
    font: { size: 11, color: "#111" },
  }));
}

function extent(values, margin) {
  const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const padding = margin * (high - low) + 0.6;
  return [low - padding, high + padding];
}

const view = {
  margin: { l: 0, r: 0, t: 0, b: 0 },
  showlegend: false,
  dragmode: "pan",
  hovermode: "closest",
  xaxis: { visible: false, range: extent(xs, 0.06) },
  yaxis: { visible: false, range: extent(ys, 0.03) },
};

function drawPicture() {
  const chosen = chosenNodes();
  const thinning = (edges) => Math.min(Math.max((150 / (edges.length + 1)) ** 0.3, 0.3), 1);
  const own = chosen ? chosenEdges() : [];
  view.shapes = [
    ...edgeShapes(visible, chosen ? 0.15 : 1, thinning(visible)),
    ...edgeShapes(own, 1, 1.2 * thinning(own)),
  ];
  view.annotations = annotations();
  const options = { scrollZoom: true, displayModeBar: false, responsive: true, doubleClick: false };
  return Plotly.react(picture, [nodeTrace(chosen)], view, options);
}

function tableColumns() {
  const name = (end) => ({
    key: (edge) => names[endsOf(edge)[end]],
    cell: (edge) => link(names[endsOf(edge)[end]], () => choose(endsOf(edge)[end], true)),
    className: "name",
  });
  const { weight, first, second, style, ci_low: low, ci_high: high, q_value: q } = frame();
  const number = (values) => ({ key: (edge) => values[edge], cell: (edge) => signed(values[edge]) });
  return {
    ...(state.node === null ? { from: name(0), to: name(1) } : { neighbour: name(1) }),
    ...(data.showsChanges && {
      change: { key: (edge) => style[edge], cell: (edge) => styles[style[edge]].text },
      first: number(first),
      second: number(second),
    }),
    [WEIGHT]: { key: size, cell: (edge) => signed(weight[edge]) },
    ...(q && {
      "95% interval": { key: (e) => low[e], cell: (e) => `${signed(low[e])} to ${signed(high[e])}` },
      q: { key: (e) => q[e], cell: (e) => (q[e] < 0.001 ? q[e].toExponential(0) : q[e].toFixed(3)) },
    }),
  };
}

function heading(edges) {
  if (state.node !== null) return `${names[state.node]}: ${count(edges, data.showsChanges ? EDGE : "neighbour")}`;
  if (state.group === null) return count(edges, EDGE);
  const { text, total } = groups[state.group];
  return `${shortened(text)}: ${count(total, "variable")}, ${count(edges, EDGE)}`;
}

function drawTable() {
  const columns = tableColumns();
  if (!(state.sort in columns)) Object.assign(state, { sort: WEIGHT, descending: true });
  const edges = chosenEdges();
  const { key } = columns[state.sort];
  const collate = new Intl.Collator(undefined, { numeric: true }).compare;
  const compare = columns[state.sort].className ? collate : (a, b) => a - b;
  edges.sort((a, b) => compare(key(a), key(b)) * (state.descending ? -1 : 1));
  byId("heading").textContent = heading(edges.length);
  const headings = Object.entries(columns).map(([title, column]) => {
    const cell = element("th", "", column.className);
    if (title === state.sort) cell.ariaSort = state.descending ? "descending" : "ascending";
    cell.append(link(title, () => sortBy(title)));
    return cell;
  });
  const rows = edges.slice(0, state.rows).map((edge) => {
    const row = element("tr", "");
    for (const column of Object.values(columns)) {
      const cell = row.appendChild(element("td", "", column.className));
      cell.append(column.cell(edge));
      cell.title = cell.textContent;
    }
    return row;
  });
  byId("columns").replaceChildren(...headings);
  byId("edges").replaceChildren(...rows);
  byId("more").hidden = edges.length <= state.rows;
}

function sortBy(title) {
  state.descending = title === state.sort ? !state.descending : title === WEIGHT;
  state.sort = title;
  drawTable();
}

function drawSummary() {
  const { total, expectedFalse, title, weight } = frame();
  const howMany = expectedFalse < 1 ? "fewer than 1" : `about ${Math.round(expectedFalse)}`;
  const errors = expectedFalse === null || !total ? "" : `, ${howMany} expected to be false`;
  const how = title && frames.length === 1 ? ` (${title})` : "";
  byId("summary").textContent = `${count(data.total, "variable")}, ${count(total, EDGE)}${errors}${how}`;
  byId("notice").hidden = weight.length === total && names.length === data.total;
  byId("notice").textContent =
    `Too large to show whole: these are the ${count(names.length, "variable")} with the ` +
    `strongest ${EDGE}s, and the strongest ${count(weight.length, EDGE)} among them.`;
  byId("strength-value").textContent = state.threshold.toFixed(3);
  byId("frame-value").textContent = `${state.frame + 1} of ${frames.length}${title && ": " + title}`;
}

function drawDetails() {
  let parts = [];
  if (state.node !== null) {
    const group = groupOf[state.node];
    const values = Object.entries(frame().measures).map(([measure, { [state.node]: value }]) =>
      element("span", `${inWords(measure)} ${measure === "degree" ? value : value.toFixed(2)}`),
    );
    parts = [link(shortened(groups[group].text), () => chooseGroup(group)), ...values];
  } else if (state.group !== null) {
    const members = chosenNodes();
    parts = members.slice(0, MAX_MEMBERS).map((node) => link(names[node], () => choose(node)));
    const rest = groups[state.group].total - parts.length;
    if (rest) parts.push(element("span", `and ${rest.toLocaleString("en")} more`));
  }
  const fullText = state.group === null ? "" : groups[state.group].text;
  byId("description").textContent = fullText === shortened(fullText) ? "" : fullText;
  byId("details").replaceChildren(...parts);
  for (const button of byId("groups").children) button.ariaPressed = button.value === String(state.group);
}

// The degree counts the visible edges only. The other measures are those of the whole graph.
function scaledMeasure() {
  let values = frame().measures[state.measure];
  if (state.measure === "degree") {
    values = names.map(() => 0);
    for (const edge of visible) for (const node of endsOf(edge)) values[node] += 1;
  }
  const lowest = values.reduce((a, b) => Math.min(a, b), 0);
  const range = largest(values.map((value) => value - lowest)) || 1;
  return values.map((value) => (value - lowest) / range);
}

function draw() {
  visible = [...frame().weight.keys()].filter((edge) => size(edge) >= state.threshold);
  importance = scaledMeasure();
  drawSummary();
  drawDetails();
  drawTable();
  return drawPicture();
}

function bringChosenIntoView() {
  const nodes = chosenNodes();
  for (const [axis, values] of [[view.xaxis, xs], [view.yaxis, ys]]) {
    const [low, high] = extent(nodes.map((k) => values[k]), 0.2);
    axis.range = names.length > MAX_LABELS ? [low - 3, high + 3] : extent(values, 0.06);
  }
}

function choose(node, bringIntoView = false) {
  Object.assign(state, { node, group: null, rows: ROWS_PER_PAGE });
  if (bringIntoView) bringChosenIntoView();
  draw();
}

function chooseGroup(group) {
  if (group === state.group) return showAll();
  Object.assign(state, { node: null, group, rows: ROWS_PER_PAGE });
  bringChosenIntoView();
  draw();
}

function showAll() {
  view.xaxis.range = extent(xs, 0.06);
  view.yaxis.range = extent(ys, 0.03);
  choose(null);
}

function matches() {
  const wanted = byId("search").value.trim().toLowerCase();
  const found = [...names.keys()].filter((k) => wanted && names[k].toLowerCase().includes(wanted));
  return found.sort((a, b) => names[a].length - names[b].length).slice(0, 12);
}

function svgElement(tag, attributes = {}) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

function drawLegend() {
  byId("legend").append(data.showsChanges ? "From the first to the second:" : "Partial correlation:");
  for (const { text, colour, dashes } of styles) {
    const stroke = { stroke: colour, "stroke-width": 3, "stroke-dasharray": dashes.map((x) => 3 * x).join() };
    const sample = svgElement("svg");
    sample.append(svgElement("path", { d: "M0,6H36", ...stroke }));
    byId("legend").appendChild(element("span", text)).prepend(sample);
  }
}

function drawGroups() {
  const whose = frames.length > 1 ? " of the last graph" : "";
  byId("groups-heading").textContent = data.areModules ? `Modules${whose}` : "Groups";
  for (const group of [...new Set(groupOf)].sort((a, b) => a - b)) {
    const { text, colour, total } = groups[group];
    const button = Object.assign(link("", () => chooseGroup(group)), { value: group, title: text });
    const swatch = element("span", "", "swatch");
    swatch.style.background = colour;
    button.append(swatch, element("span", text, "text"), element("span", total.toLocaleString("en"), "count"));
    byId("groups").append(button);
  }
}

function listen() {
  let isWaiting = false;
  const redraw = () => {
    if (isWaiting) return; // a slider sends events faster than a large graph draws
    isWaiting = true;
    setTimeout(() => {
      isWaiting = false;
      draw();
    });
  };
  byId("strength").oninput = ({ target }) => redraw((state.threshold = target.valueAsNumber));
  byId("frame").oninput = ({ target }) => redraw((state.frame = target.valueAsNumber));
  byId("measure").onchange = ({ target }) => redraw((state.measure = target.value));
  byId("search").oninput = ({ target }) => {
    const found = matches().map((node) => link(names[node], () => choose(node, true)));
    byId("matches").replaceChildren(...(found.length || !target.value ? found : ["No match"]));
  };
  byId("search").onkeydown = ({ key }) => {
    if (key === "Enter" && matches().length) choose(matches()[0], true);
  };
  byId("more").onclick = () => drawTable((state.rows += 5 * ROWS_PER_PAGE));
  byId("reset").onclick = showAll;
  document.onkeydown = ({ key }) => {
    if (key === "Escape") choose(null);
  };
  picture.on("plotly_click", ({ points: [{ pointIndex }] }) =>
    choose(pointIndex === state.node ? null : pointIndex),
  );
  picture.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change) Plotly.relayout(picture, { annotations: annotations() });
  });
}

byId("strength").max = strongest;
byId("frame").max = frames.length - 1;
byId("sequence").hidden = frames.length === 1;
// A path starts with the empty graph, so the page opens in its middle.
if (!frames[0].total) byId("frame").value = state.frame = Math.floor(frames.length / 2);
for (const measure of Object.keys(frame().measures))
  byId("measure").add(new Option(inWords(measure), measure, false, measure === state.measure));
document.body.classList.toggle("changes", data.showsChanges);
drawLegend();
drawGroups();
draw().then(() => {
  listen();
  document.body.dataset.ready = Math.round(performance.now());
});
