// The values under the pointer. Every name is set as text, and never as markup.
"use strict";

const MAX_ROWS_PER_MARK = 6;

// The segment [from, to) in which every stepped mark keeps the value that it has at x.
function findSegment(panel, x) {
  const steps = panel.marks.filter(isStepped).flatMap((mark) => {
    const at = mark.x.findLastIndex((edge) => edge <= x);
    return at >= 0 && at < mark.y.length ? [[mark.x[at], mark.x[at + 1]]] : [];
  });
  if (!steps.length) return null;
  return [Math.max(...steps.map((step) => step[0])), Math.min(...steps.map((step) => step[1]))];
}

function findNearestX(panel, distance) {
  let best = null;
  let minDistance = Infinity;
  for (const mark of panel.marks.filter((mark) => !isStepped(mark))) {
    mark.x.forEach((x, at) => {
      const apart = x === null || mark.y[at] === null ? Infinity : distance(x, mark.y[at]);
      if (apart < minDistance) [best, minDistance] = [x, apart];
    });
  }
  return best;
}

function selectPoints(mark, from, to, isDated) {
  const isIn = (at) => {
    if (mark.shape === "level") return true;
    if (isStepped(mark)) return mark.x[at] <= from && from < mark.x[at + 1];
    // On an axis of numbers, a point inside a step has an x of its own, which the heading lacks.
    return mark.x[at] === from || (isDated && mark.x[at] > from && mark.x[at] < to);
  };
  return [...mark.y.keys()].filter((at) => mark.y[at] !== null && isIn(at));
}

function createReadoutRow(panel, mark, at) {
  const text = (value) => formatNumber(value, panel.decimals);
  const value = mark.shape === "lane" ? ["off", "on"][mark.y[at]] : text(mark.y[at]);
  const ranges = mark.bands
    .filter((band) => band.low[at] !== null && band.high[at] !== null)
    .map((band) => `${band.label}: ${text(band.low[at])} to ${text(band.high[at])}`);
  const row = createElement("div", "reading");
  row.append(createElement("span", "", mark.label), createElement("b", "", value));
  const details = [mark.tags[at], ...ranges].filter(Boolean);
  if (details.length) row.append(createElement("small", "", details.join("; ")));
  return row;
}

// The readout's elements for a pointer at (left, top), in pixels from the plot's corner.
function createReadout(chart, panel, frame, left, top) {
  const { clock, axis } = chart;
  const across = (x) => frame.x_scale.compute(x) - left;
  const down = (y) => frame.y_scale.compute(clampValues(panel, [y])[0]) - top;
  const byXAlone = clock || barsOf(panel).length;
  const distance = (x, y) => Math.hypot(across(x), byXAlone ? 0 : down(y));
  const segment = findSegment(panel, frame.x_scale.invert(left));
  const [from, to] = segment ?? Array(2).fill(findNearestX(panel, distance));
  if (from === null) return [];
  const position = `${axis.label}: ${segment ? "from " : ""}${formatNumber(from, axis.decimals)}`;
  const rows = panel.marks.flatMap((mark) => {
    const points = selectPoints(mark, from, to, Boolean(clock));
    const shown = [...points]
      .sort((a, b) => Math.abs(down(mark.y[a])) - Math.abs(down(mark.y[b])))
      .slice(0, MAX_ROWS_PER_MARK)
      .sort((a, b) => mark.y[b] - mark.y[a]);
    const hidden = points.length - shown.length;
    const more = hidden ? [createElement("small", "", `and ${hidden} more, further from the pointer`)] : [];
    return [...shown.map((at) => createReadoutRow(panel, mark, at)), ...more];
  });
  const heading = createElement("div", "when", clock ? clock.text(from) : position);
  return rows.length ? [heading, createElement("small", "", panel.unit), ...rows] : [];
}

function attachReadout(chart, panel, box, view) {
  const tip = createElement("div", "readout");
  const cursor = createElement("div", "cursor");
  box.append(cursor, tip);
  const hide = () => box.classList.remove("is-read");
  const show = (event) => {
    const corner = box.getBoundingClientRect();
    const left = event.clientX - corner.left;
    const top = event.clientY - corner.top;
    const isInside = view.frame.bbox.contains(left, top);
    const rows = isInside ? createReadout(chart, panel, view.frame, left, top) : [];
    if (!rows.length) return hide();
    tip.replaceChildren(...rows);
    box.classList.add("is-read");
    const beside = left > corner.width / 2 ? left - tip.offsetWidth - 14 : left + 14;
    tip.style.left = `${Math.max(0, Math.min(beside, corner.width - tip.offsetWidth))}px`;
    cursor.style.left = `${left}px`;
  };
  box.addEventListener("pointermove", show);
  box.addEventListener("pointerdown", show);
  // A finger leaves as soon as it lifts, so its reading stays until the next touch elsewhere.
  box.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
  addEventListener("pointerdown", (event) => box.contains(event.target) || hide());
}
