// Zooms a figure's sections and profiles, and reads out their values. zoom.py describes the data.
// The picture is shown as it is until it is zoomed. A canvas above it then redraws its panels.
"use strict";

const FONT = "10px 'DejaVu Sans', system-ui, sans-serif";
const TICK = 3.5; // Lengths are in points.
const NEAR = 6; // How close the pointer must be to a marker, and how far a drag must go.
const MOST_ZOOM = 2000;

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

const between = (low, high, fraction) => low + fraction * (high - low);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// One axis of a panel. Panels that share it share its `view`, the part that is shown, as fractions of the whole.
class Axis {
  constructor(facts, view, start, end) {
    Object.assign(this, facts, { view, start, end });
    [, this.name, this.unit = ""] = facts.label.match(/^(.*?)(?:, ([^,(]*?))?(?: \(.*\))?$/s);
  }
  get shown() { return this.view.map((fraction) => between(...this.limits, fraction)); }
  fraction(place) { return between(...this.view, (place - this.start) / (this.end - this.start)); }
  value(place) { return between(...this.limits, this.fraction(place)); }
  place(value) {
    const fraction = (value - this.limits[0]) / (this.limits[1] - this.limits[0]);
    return between(this.start, this.end, (fraction - this.view[0]) / (this.view[1] - this.view[0]));
  }
  show(low, high) {
    const width = clamp(high - low, 1 / MOST_ZOOM, 1);
    this.view[0] = clamp((low + high - width) / 2, 0, 1 - width);
    this.view[1] = this.view[0] + width;
  }
  text(value, figures = 4) {
    const digits = clamp(figures - Math.floor(Math.log10(Math.abs(this.limits[1] - this.limits[0]))), 0, 12);
    return value.toFixed(digits);
  }
  ticks(room) {
    const [low, high] = this.shown.sort((a, b) => a - b);
    const rough = (high - low) / Math.max(Math.abs(this.end - this.start) / room, 2);
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    const digits = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 12);
    const ticks = [];
    for (let count = Math.ceil(low / step); count * step <= high; count++) {
      ticks.push([this.place(count * step), (count * step).toFixed(digits)]);
    }
    return ticks;
  }
}

// Painting.

function paintMesh(pen, mesh, { x, y }) {
  const columns = mesh.x.length - 1;
  pen.lineWidth = 0.4; // A thin outline hides the seams between cells.
  for (let column = 0; column < columns; column++) {
    const [left, right] = [x.place(mesh.x[column]), x.place(mesh.x[column + 1])];
    if (Math.max(left, right) < x.start || Math.min(left, right) > x.end) continue;
    for (let row = 0; row + 1 < mesh.y.length; row++) {
      const corners = [[0, 0], [0, 1], [1, 1], [1, 0]];
      const heights = corners.map(([down, across]) => y.place(mesh.y[row + down] + mesh.shift[column + across]));
      if (Math.max(...heights) < y.end || Math.min(...heights) > y.start) continue;
      const cell = row * columns + column;
      pen.fillStyle = pen.strokeStyle = "#" + mesh.colours.slice(6 * cell, 6 * cell + 6);
      pen.beginPath();
      corners.forEach(([, across], corner) => pen.lineTo(across ? right : left, heights[corner]));
      pen.closePath();
      pen.fill();
      pen.stroke();
    }
  }
}

function paintLine(pen, mark, { x, y }) {
  const path = new Path2D();
  const markers = new Path2D();
  let joined = false;
  mark.x.forEach((value, index) => {
    if (value === null || mark.y[index] === null) return void (joined = false);
    const [across, down] = [x.place(value), y.place(mark.y[index])];
    path[joined ? "lineTo" : "moveTo"](across, down);
    joined = true;
    for (const part of mark.marker?.parts ?? []) {
      part.forEach(([right, up], corner) => markers[corner ? "lineTo" : "moveTo"](across + right, down - up));
    }
  });
  if (mark.fill) {
    pen.fillStyle = mark.fill;
    pen.fill(path);
  }
  if (mark.stroke && mark.width) {
    Object.assign(pen, { strokeStyle: mark.stroke, lineWidth: mark.width });
    pen.setLineDash((mark.dash ?? []).map((length) => length * mark.width));
    pen.stroke(path);
    pen.setLineDash([]);
  }
  if (mark.marker) {
    Object.assign(pen, { strokeStyle: mark.marker.colour, fillStyle: mark.marker.colour, lineWidth: 1 });
    pen.fill(markers);
    pen.stroke(markers);
  }
}

function erase(pen, { box: [left, top, width, height], x, y }) {
  const [below, beside] = [x, y].map((axis) => Math.max(axis.margin, TICK) + 1);
  pen.fillStyle = "#fff";
  pen.fillRect(left - 2, top - 2, width + 4, height + 4);
  pen.fillRect(left - beside, top - 6, beside, height + 12);
  pen.fillRect(left - 18, top + height, width + 36, below);
}

function paintPanel(pen, panel) {
  const { box, x, y } = panel;
  pen.save();
  pen.beginPath();
  pen.rect(...box);
  pen.clip();
  for (const mark of panel.marks) (mark.colours ? paintMesh : paintLine)(pen, mark, panel);
  pen.restore();
  Object.assign(pen, { strokeStyle: "#000", fillStyle: "#000", lineWidth: 0.8, font: FONT });
  pen.strokeRect(...box);
  Object.assign(pen, { textAlign: "center", textBaseline: "top" });
  for (const [place, text] of x.ticks(55)) {
    pen.fillRect(place - 0.4, y.start, 0.8, TICK);
    if (x.margin) pen.fillText(text, place, y.start + 2 * TICK);
  }
  Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
  for (const [place, text] of y.ticks(35)) {
    pen.fillRect(x.start - TICK, place - 0.4, TICK, 0.8);
    if (y.margin) pen.fillText(text, x.start - 2 * TICK, place, y.margin - TICK);
  }
}

// Reading out.

function interval(edges, value) {
  return edges.findIndex((edge, at) => (edge - value) * (edges[at + 1] - value) <= 0);
}

function cellValue(mesh, across, down) {
  const column = interval(mesh.x, across);
  if (column < 0) return null;
  const part = (across - mesh.x[column]) / (mesh.x[column + 1] - mesh.x[column]);
  const row = interval(mesh.y, down - between(mesh.shift[column], mesh.shift[column + 1], part));
  return row < 0 ? null : (mesh.values[row * (mesh.x.length - 1) + column] ?? null);
}

// The values at which a line, or the outline of a band, crosses a level of the other axis.
function crossings(along, values, level) {
  return along.flatMap((first, at) => {
    const second = along[at + 1] ?? null;
    const broken = [first, second, values[at], values[at + 1]].includes(null);
    if (broken || first === second || (first - level) * (second - level) > 0) return [];
    return [between(values[at], values[at + 1], (level - first) / (second - first))];
  });
}

function readLine(mark, panel, place) {
  const [along, other] = panel.x.name === "x" ? ["x", "y"] : ["y", "x"];
  const axis = panel[other];
  let found = crossings(mark[along], mark[other], panel[along].value(place[along]));
  if (!mark.fill && !mark.stroke) {
    const distance = (at) => Math.hypot(panel.x.place(mark.x[at]) - place.x, panel.y.place(mark.y[at]) - place.y);
    const near = [...mark.x.keys()].filter((at) => mark.x[at] !== null && distance(at) < NEAR);
    found = near.sort((a, b) => distance(a) - distance(b)).slice(0, 1).map((at) => mark[other][at]);
  }
  if (!found.length) return [];
  const ends = new Set([Math.min(...found), Math.max(...found)].map((value) => axis.text(value)));
  return [`${mark.name}: ${[...ends].join(" to ")} ${axis.unit}`];
}

function readOut(panels, panel, place) {
  const [across, down] = [panel.x.value(place.x), panel.y.value(place.y)];
  const where = ({ name, unit }, text) => `${name} = ${text} ${unit}`.trim();
  const lines = [where(panel.x, panel.x.text(across, 3)), where(panel.y, panel.y.text(down, 3))];
  const alike = panels.filter((other) => other.x.view === panel.x.view && other.y.view === panel.y.view);
  const meshes = alike.flatMap((other) => other.marks.filter((mark) => mark.colours));
  for (const mesh of meshes) {
    const value = cellValue(mesh, across, down);
    if (value !== null) lines.push(`${mesh.name || "value"}: ${value}`);
  }
  if (!meshes.length) {
    lines.splice(panel.x.name === "x" ? 1 : 0, 1); // The values that follow are of that axis.
    const named = panel.marks.filter((mark) => mark.name);
    lines.push(...[...new Set(named.flatMap((mark) => readLine(mark, panel, place)))].sort());
  }
  return lines.join("\n");
}

// The controls.

function element(tag, parent, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function makeZoomable(picture, readout) {
  const { size, panels } = await unpack(picture.dataset.zoom);
  const views = {};
  for (const panel of panels) {
    const [left, top, width, height] = panel.box;
    panel.x = new Axis(panel.x, (views["x" + panel.x.group] ??= [0, 1]), left, left + width);
    panel.y = new Axis(panel.y, (views["y" + panel.y.group] ??= [0, 1]), top + height, top);
  }
  const canvas = element("canvas", picture, { tabIndex: -1 });
  let drag = null;

  function paint(box) {
    const zoomed = Object.values(views).some(([low, high]) => high - low < 1);
    canvas.classList.toggle("zoomed", zoomed);
    canvas.width = Math.max(canvas.clientWidth * devicePixelRatio, 1.5 * size[0]);
    canvas.height = (canvas.width * size[1]) / size[0];
    const pen = canvas.getContext("2d");
    pen.scale(canvas.width / size[0], canvas.height / size[1]);
    if (zoomed) {
      panels.forEach((panel) => erase(pen, panel));
      panels.forEach((panel) => paintPanel(pen, panel));
    }
    pen.fillStyle = "#0004";
    if (box) pen.fillRect(...box);
  }

  function locate(event) {
    const frame = canvas.getBoundingClientRect();
    const place = {
      x: ((event.clientX - frame.left) * size[0]) / frame.width,
      y: ((event.clientY - frame.top) * size[1]) / frame.height,
    };
    const within = (axis, at) => (at - axis.start) * (at - axis.end) <= 0;
    return { place, panel: panels.find(({ x, y }) => within(x, place.x) && within(y, place.y)) };
  }

  function scale(axis, factor, about) {
    axis.show(...axis.view.map((end) => between(about, end, factor)));
  }

  // A section is zoomed both ways, and a profile in depth alone.
  const zoomedAxes = (panel) => (panel.x.name === "x" ? ["x", "y"] : ["y"]);

  function zoomAll(factor) {
    const axes = new Map(panels.flatMap((panel) => zoomedAxes(panel).map((name) => [panel[name].view, panel[name]])));
    axes.forEach((axis) => scale(axis, factor, between(...axis.view, 0.5)));
    paint();
  }

  function reset() {
    Object.values(views).forEach((view) => view.splice(0, 2, 0, 1));
    paint();
  }

  function showValues(event) {
    const { place, panel } = locate(event);
    readout.hidden = !panel;
    if (!panel) return;
    readout.textContent = readOut(panels, panel, place);
    const { clientWidth, clientHeight } = document.documentElement;
    const below = event.clientY + 16 + readout.offsetHeight < clientHeight && event.pointerType !== "touch";
    readout.style.left = "0";
    readout.style.left = `${clamp(event.clientX + 16, 0, clientWidth - readout.offsetWidth - 1)}px`;
    readout.style.top = `${Math.max(event.clientY + (below ? 16 : -24 - readout.offsetHeight), 0)}px`;
  }

  canvas.onpointerdown = (event) => {
    const { place, panel } = locate(event);
    showValues(event);
    if (!panel || event.button) return;
    drag = { panel, from: place, pans: event.shiftKey || event.pointerType === "touch" };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    const { place } = locate(event);
    if (drag?.pans) {
      for (const name of ["x", "y"]) {
        const axis = drag.panel[name];
        const step = axis.fraction(drag.from[name]) - axis.fraction(place[name]);
        axis.show(axis.view[0] + step, axis.view[1] + step);
      }
      drag.from = place;
      paint();
    } else if (drag) {
      paint([drag.from.x, drag.from.y, place.x - drag.from.x, place.y - drag.from.y]);
    }
    showValues(event);
  };
  canvas.onpointerup = (event) => {
    const { place } = locate(event);
    for (const name of drag && !drag.pans ? ["x", "y"] : []) {
      const axis = drag.panel[name];
      const ends = [drag.from[name], place[name]].map((end) => clamp(axis.fraction(end), ...axis.view));
      if (Math.abs(drag.from[name] - place[name]) > NEAR) axis.show(Math.min(...ends), Math.max(...ends));
    }
    drag = null;
    paint();
    showValues(event);
  };
  canvas.onpointercancel = () => (drag = null);
  canvas.onpointerleave = (event) => (readout.hidden ||= event.pointerType !== "touch");
  canvas.ondblclick = reset;
  // Until the figure is clicked, the wheel scrolls the page. A pinch on a trackpad counts as Ctrl with the wheel.
  canvas.addEventListener("wheel", (event) => {
    const { place, panel } = locate(event);
    if (!panel || !(event.ctrlKey || document.activeElement === canvas)) return;
    event.preventDefault();
    const factor = Math.exp(clamp(event.deltaY / 200, -0.5, 0.5));
    zoomedAxes(panel).forEach((name) => scale(panel[name], factor, panel[name].fraction(place[name])));
    paint();
    showValues(event);
  }, { passive: false });

  const tools = element("div", picture.parentElement, { className: "tools" });
  element("button", tools, { textContent: "+", ariaLabel: "Zoom in", onclick: () => zoomAll(0.5) });
  element("button", tools, { textContent: "\u2212", ariaLabel: "Zoom out", onclick: () => zoomAll(2) });
  element("button", tools, { textContent: "Reset", onclick: reset });
  const mouse = "Point to read values. Drag a box to zoom, or click and use the wheel. Shift-drag moves.";
  element("span", tools, { textContent: matchMedia("(hover: none)").matches ? "Tap to read values." : mouse });
}

const readout = element("div", document.body, { className: "readout", hidden: true });
addEventListener("scroll", () => (readout.hidden = true));
const pictures = [...document.querySelectorAll("[data-zoom]")];
Promise.all(pictures.map((picture) => makeZoomable(picture, readout))).then(() => document.body.classList.add("ready"));
