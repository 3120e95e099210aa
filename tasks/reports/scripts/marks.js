// A panel's marks as Bokeh's glyphs. No name is ever given to Bokeh, which would read it as TeX.
"use strict";

const MAX_MARKED_POINTS = 30;
const BARS_SHARE = 0.8;
const HATCHES = [null, "/", ".", "x", "-"];
const MARKER_SIGNS = {
  circle: "●",
  square: "■",
  triangle: "▲",
  diamond: "◆",
  inverted_triangle: "▼",
  star: "★",
};

const isStepped = (mark) => ["steps", "area", "lane"].includes(mark.shape);
const hasMarkers = (mark) =>
  mark.shape === "dots" || (mark.shape === "line" && mark.x.length <= MAX_MARKED_POINTS);
const barsOf = (panel) => panel.marks.filter((mark) => mark.shape === "bars");
const barSpacing = (mark) => (mark.x.length > 1 ? mark.x[1] - mark.x[0] : 1);

function clampValues(panel, values) {
  const [min, max] = panel.y_limits ?? [-Infinity, Infinity];
  return values.map((value) => (value === null ? NaN : Math.min(Math.max(value, min), max)));
}

// The corners of a mark's outline through the given values.
function buildOutline(panel, mark, values) {
  const y = clampValues(panel, values);
  if (!isStepped(mark)) return { x: mark.x.map((x) => x ?? NaN), y };
  return { x: y.flatMap((_, at) => [mark.x[at], mark.x[at + 1]]), y: y.flatMap((v) => [v, v]) };
}

function fillBetween(plot, low, high, look) {
  let first = 0;
  for (let at = 0; at <= low.x.length; at++) {
    if (Number.isFinite(low.y[at] + high.y[at])) continue;
    const part = (values) => values.slice(first, at);
    if (at > first) plot.varea({ x: part(low.x), y1: part(low.y), y2: part(high.y), ...look });
    first = at + 1;
  }
}

function drawBands(plot, panel, mark) {
  for (const band of mark.bands) {
    const low = buildOutline(panel, mark, band.low);
    const high = buildOutline(panel, mark, band.high);
    fillBetween(plot, low, high, { fill_color: mark.colour, fill_alpha: 0.16 });
    // A band needs two neighbours, so an interval beside a withheld one would not show.
    if (hasMarkers(mark)) {
      plot.segment({ x0: low.x, x1: low.x, y0: low.y, y1: high.y, line_color: mark.colour });
    }
  }
}

function drawBars(plot, panel, mark) {
  const bars = barsOf(panel);
  const rank = bars.indexOf(mark);
  const width = (BARS_SHARE * barSpacing(mark)) / bars.length;
  plot.vbar({
    x: mark.x.map((x) => x + (rank - (bars.length - 1) / 2) * width),
    top: clampValues(panel, mark.y),
    width,
    fill_color: mark.colour,
    line_color: null,
    hatch_pattern: HATCHES[rank % HATCHES.length],
    hatch_color: "white",
    hatch_scale: 7,
  });
}

function drawLane(plot, panel, mark) {
  const bottom = panel.marks.length - 1 - panel.marks.indexOf(mark) + 0.24;
  const low = buildOutline(panel, mark, mark.y.map(() => bottom));
  const high = buildOutline(panel, mark, mark.y.map((on) => bottom + 0.3 * on));
  fillBetween(plot, low, high, { fill_color: mark.colour });
  plot.line({ ...low, line_color: "#9ca3af" });
}

function drawMark(plot, panel, mark) {
  const dash = mark.dash.join(" ") || "solid";
  const stroke = { line_color: mark.colour, line_width: 1.7, line_dash: dash };
  if (mark.shape === "bars") return drawBars(plot, panel, mark);
  if (mark.shape === "lane") return drawLane(plot, panel, mark);
  if (mark.shape === "level") return plot.hspan(clampValues(panel, mark.y), stroke);
  if (mark.shape === "limit") return plot.vspan(mark.x, stroke);
  const points = buildOutline(panel, mark, mark.y);
  if (mark.shape === "area") {
    const zero = { x: points.x, y: points.y.map(() => 0) };
    fillBetween(plot, zero, points, { fill_color: mark.colour, fill_alpha: 0.3 });
  }
  if (mark.shape !== "dots") plot.line({ ...points, ...stroke });
  if (hasMarkers(mark)) {
    const size = mark.marker === "star" ? 16 : 7;
    plot.scatter({ ...points, marker: mark.marker, size, color: mark.colour, line_width: 0 });
  }
}

function padRange(values, isLog, share) {
  const known = values.filter((value) => Number.isFinite(value) && (!isLog || value > 0));
  if (!known.length) return isLog ? [1, 10] : [0, 1];
  const min = known.reduce((a, b) => Math.min(a, b));
  const max = known.reduce((a, b) => Math.max(a, b));
  if (isLog) {
    const factor = (max / min) ** share;
    return max > min ? [min / factor, max * factor] : [min / 2, max * 2];
  }
  const margin = max > min ? share * (max - min) : Math.max(0.05 * Math.abs(max), 1);
  return [min - margin, max + margin];
}

function getXExtent(axis, panels) {
  if (panels[0].x_limits) return panels[0].x_limits;
  const marks = panels.flatMap((panel) => panel.marks);
  const getRange = (mark) =>
    mark.shape === "bars"
      ? mark.x.flatMap((x) => [x - barSpacing(mark) / 2, x + barSpacing(mark) / 2])
      : mark.x;
  const values = marks.flatMap(getRange);
  const isDated = axis.kind === "time" || axis.kind === "day";
  if (isDated && values.length && values.every((x) => x === values[0])) {
    return [values[0] - DAY_MS, values[0] + DAY_MS];
  }
  const isFlush = isDated && marks.some((mark) => isStepped(mark) || mark.shape === "bars");
  return padRange(values, axis.kind === "log", isFlush ? 0 : isDated ? 0.02 : 0.06);
}

// The vertical range of what lies between two positions, and of the points next to them.
function getYExtent(panel, start, end) {
  if (panel.marks[0]?.shape === "lane") return [0, panel.marks.length];
  const values = panel.marks.flatMap((mark) => {
    const isShown = (_, at) =>
      mark.shape !== "line" && !isStepped(mark)
        ? mark.shape === "level" || (mark.x[at] >= start && mark.x[at] <= end)
        : [-1, 0, 1].some((d) => mark.x[at + d] >= start) &&
          [-1, 0, 1].some((d) => mark.x[at + d] <= end);
    const series = [mark.y, ...mark.bands.flatMap((band) => [band.low, band.high])];
    const shown = series.flatMap((each) => clampValues(panel, each.filter(isShown)));
    return ["bars", "area"].includes(mark.shape) ? [0].concat(shown) : shown;
  });
  return padRange(values, panel.is_log, 0.07);
}

function createElement(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

function createSwatch(panel, mark) {
  const svg = (tag, attributes) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  };
  const icon = svg("svg", { width: 26, height: 12, fill: mark.colour, "aria-hidden": true });
  const stroke = { stroke: mark.colour, "stroke-width": 2, "stroke-dasharray": mark.dash.join() };
  if (mark.shape === "bars") {
    const hatch = HATCHES[barsOf(panel).indexOf(mark) % HATCHES.length];
    const pattern = svg("text", { x: 2, y: 10, fill: "white", "font-size": 13 });
    pattern.textContent = (hatch ?? "").repeat(7);
    icon.append(svg("rect", { width: 26, height: 12 }), pattern);
  } else if (mark.shape !== "dots") {
    icon.append(svg("path", { d: "M0 6H26", ...stroke }));
  }
  if (mark.bands.length || mark.shape === "area") {
    icon.append(svg("rect", { width: 26, height: 12, opacity: 0.22 }));
  }
  if (hasMarkers(mark)) {
    const sign = svg("text", { x: 13, y: 10, "text-anchor": "middle", "font-size": 12 });
    sign.textContent = MARKER_SIGNS[mark.marker];
    icon.append(sign);
  }
  return icon;
}

function createLegend(panel) {
  const row = createElement("div", "legend");
  row.append(createElement("b", "", panel.unit));
  for (const mark of panel.marks.filter((mark) => mark.shape !== "lane")) {
    const entry = createElement("span", "", mark.label);
    entry.prepend(createSwatch(panel, mark));
    row.append(entry);
  }
  return row;
}
