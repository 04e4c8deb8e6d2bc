// Names reach the document only as textContent, and Plotly only through escaped().
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { names, frames } = data;
const [xs, ys] = data.positions;
const picture = byId("picture");

const POSITIVE = "#b2182b";
const NEGATIVE = "#2166ac";
const PALETTE = [
  ...["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"],
  ...["#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"],
];
const WIDTH_LEVELS = 4;
const ROWS_PER_PAGE = 100;
const MAX_LABELS = 60;
const LABELLED_HUBS = 15;

const state = { frame: 0, threshold: 0, node: null, sort: "size", descending: true, rows: ROWS_PER_PAGE };
const frame = () => frames[state.frame];
const size = (edge) => Math.abs(frame().partial_correlation[edge]);
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
const escaped = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const signed = (x) => (x < 0 ? "−" : "+") + Math.abs(x).toFixed(2);
const largest = (values) => values.reduce((a, b) => Math.max(a, Math.abs(b)), 0);
const strongest = largest(frames.map((one) => largest(one.partial_correlation))) || 1;
const hoverTexts = names.map(escaped);
let visible = [];
let degree = [];

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function link(text, action) {
  return Object.assign(element("button", text, "link"), { type: "button", onclick: action });
}

function colourOf(group) {
  return data.groups.length <= PALETTE.length ? PALETTE[group] : `hsl(${(group * 137.5) % 360},60%,48%)`;
}

function endsOf(edge) {
  const [one, other] = [frame().ends[0][edge], frame().ends[1][edge]];
  return other === state.node ? [other, one] : [one, other];
}

const touchesChosen = (edge) => endsOf(edge)[0] === state.node;

// A shape has one style, so edges are pooled by sign and strength. Traces are far slower to draw.
function edgeShapes(edges, opacity, scale) {
  const shapes = Array.from({ length: 2 * WIDTH_LEVELS }, (_, k) => {
    const level = (Math.floor(k / 2) + 1) / WIDTH_LEVELS;
    return {
      type: "path",
      layer: "below",
      path: "",
      opacity: opacity * (0.1 + 0.8 * level ** 1.3),
      line: { color: k % 2 ? NEGATIVE : POSITIVE, width: scale * (0.4 + 3 * level) },
    };
  });
  for (const edge of edges) {
    const level = Math.min(Math.floor(WIDTH_LEVELS * (size(edge) / strongest) ** 0.7), WIDTH_LEVELS - 1);
    const [i, j] = endsOf(edge);
    shapes[2 * level + (frame().partial_correlation[edge] < 0)].path +=
      `M${xs[i]},${ys[i]}L${xs[j]},${ys[j]}`;
  }
  return shapes.filter(({ path }) => path);
}

function nodeTrace(neighbourhood) {
  const base = Math.min(Math.max(150 / Math.sqrt(names.length), 3.5), 13);
  const most = largest(degree) || 1;
  return {
    mode: "markers",
    x: xs,
    y: ys,
    text: hoverTexts,
    hoverinfo: "text",
    marker: {
      color: data.groupOf ? data.groupOf.map(colourOf) : "#444",
      size: degree.map((d, node) => base * (0.75 + 0.75 * Math.sqrt(d / most)) + 6 * (node === state.node)),
      opacity: neighbourhood ? names.map((_, node) => (neighbourhood.has(node) ? 1 : 0.2)) : 1,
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

// The chosen node's neighbours, all the nodes in view if they are few, or else the hubs in view.
function annotations() {
  let nodes = [...names.keys()];
  if (state.node !== null) {
    nodes = [state.node, ...visible.filter(touchesChosen).map((edge) => endsOf(edge)[1])];
    nodes = withoutOverlaps(nodes.slice(0, 300));
  } else {
    const [[left, right], [bottom, top]] = [view.xaxis.range, view.yaxis.range];
    nodes = nodes.filter((k) => left < xs[k] && xs[k] < right && bottom < ys[k] && ys[k] < top);
    if (nodes.length > MAX_LABELS)
      nodes = withoutOverlaps(nodes.sort((a, b) => degree[b] - degree[a]).slice(0, 300)).slice(0, LABELLED_HUBS);
  }
  const short = (name) => ([...name].length > 32 ? [...name].slice(0, 31).join("") + "…" : name);
  return nodes.map((node) => ({
    x: xs[node],
    y: ys[node],
    text: escaped(short(names[node])),
    showarrow: false,
    yshift: 13,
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
  const own = state.node === null ? [] : visible.filter(touchesChosen);
  const neighbourhood = state.node === null ? null : new Set([state.node, ...own.flatMap(endsOf)]);
  const thinning = Math.min(Math.max((150 / (visible.length + 1)) ** 0.3, 0.3), 1);
  view.shapes = [...edgeShapes(visible, neighbourhood ? 0.15 : 1, thinning), ...edgeShapes(own, 1, 1.2)];
  view.annotations = annotations();
  const options = { scrollZoom: true, displayModeBar: false, responsive: true, doubleClick: false };
  return Plotly.react(picture, [nodeTrace(neighbourhood)], view, options);
}

function tableColumns() {
  const name = (end) => ({
    key: (edge) => names[endsOf(edge)[end]],
    cell: (edge) => link(names[endsOf(edge)[end]], () => choose(endsOf(edge)[end], true)),
    className: "name",
  });
  const { partial_correlation: weight, ci_low: low, ci_high: high, q_value: q } = frame();
  return {
    ...(state.node === null ? { from: name(0), to: name(1) } : { neighbour: name(1) }),
    size: { key: size, cell: (edge) => signed(weight[edge]) },
    ...(q && {
      "95% interval": { key: (e) => low[e], cell: (e) => `${signed(low[e])} to ${signed(high[e])}` },
      q: { key: (e) => q[e], cell: (e) => (q[e] < 0.001 ? q[e].toExponential(0) : q[e].toFixed(3)) },
    }),
  };
}

function drawTable() {
  const columns = tableColumns();
  if (!(state.sort in columns)) Object.assign(state, { sort: "size", descending: true });
  const edges = state.node === null ? [...visible] : visible.filter(touchesChosen);
  const { key } = columns[state.sort];
  const collate = new Intl.Collator(undefined, { numeric: true }).compare;
  const compare = columns[state.sort].className ? collate : (a, b) => a - b;
  edges.sort((a, b) => compare(key(a), key(b)) * (state.descending ? -1 : 1));
  byId("heading").textContent =
    state.node === null
      ? count(edges.length, "edge")
      : `${names[state.node]}: ${count(edges.length, "neighbour")}`;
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
  state.descending = title === state.sort ? !state.descending : title === "size";
  state.sort = title;
  drawTable();
}

function drawSummary() {
  const { total, expectedFalse, title, partial_correlation: weight } = frame();
  const howMany = expectedFalse < 1 ? "fewer than 1" : `about ${Math.round(expectedFalse)}`;
  const errors = expectedFalse === null || !total ? "" : `, ${howMany} expected to be false`;
  const how = title && frames.length === 1 ? ` (${title})` : "";
  byId("summary").textContent = `${count(data.total, "variable")}, ${count(total, "edge")}${errors}${how}`;
  byId("notice").hidden = weight.length === total && names.length === data.total;
  byId("notice").textContent =
    `Too large to show whole: these are the ${count(names.length, "variable")} with the ` +
    `strongest edges, and the strongest ${count(weight.length, "edge")} among them.`;
  byId("strength-value").textContent = state.threshold.toFixed(3);
  byId("frame-value").textContent = `${state.frame + 1} of ${frames.length}${title && ": " + title}`;
}

function draw() {
  visible = [...frame().partial_correlation.keys()].filter((edge) => size(edge) >= state.threshold);
  degree = names.map(() => 0);
  for (const edge of visible) for (const node of endsOf(edge)) degree[node] += 1;
  drawSummary();
  drawTable();
  return drawPicture();
}

function choose(node, bringIntoView = false) {
  Object.assign(state, { node, rows: ROWS_PER_PAGE });
  if (bringIntoView) {
    const neighbourhood = [node, ...visible.filter(touchesChosen).map((edge) => endsOf(edge)[1])];
    for (const [axis, values] of [[view.xaxis, xs], [view.yaxis, ys]]) {
      const [low, high] = extent(neighbourhood.map((k) => values[k]), 0.2);
      if (names.length > MAX_LABELS) axis.range = [low - 3, high + 3];
      else axis.range = extent(values, 0.06);
    }
  }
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

function drawLegend() {
  const entries = [
    [POSITIVE, "positive partial correlation", "swatch line"],
    [NEGATIVE, "negative", "swatch line"],
    ...data.groups.map((group, k) => [colourOf(k), group, "swatch"]),
  ];
  for (const [colour, text, className] of entries) {
    const entry = byId("legend").appendChild(element("span", text));
    entry.prepend(element("span", "", className));
    entry.firstChild.style.background = colour;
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
drawLegend();
draw().then(() => {
  listen();
  document.body.dataset.ready = Math.round(performance.now());
});
