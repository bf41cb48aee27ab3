"use strict";

const FRAME_MILLISECONDS = 80;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const rows = [...table.tBodies[0].rows];
      rows.sort((first, second) => compare(first.cells[column], second.cells[column], sign));
      table.tBodies[0].append(...rows);
    });
  });
}

// A cell without a number goes last in either direction.
function compare(first, second, sign) {
  const [a, b] = [first.dataset.number, second.dataset.number];
  if (a !== undefined && b !== undefined) return sign * (a - b);
  if (a !== b) return a === undefined ? 1 : -1;
  return sign * first.textContent.localeCompare(second.textContent, "en", { numeric: true });
}

async function unpack([width, packed], levels) {
  const bytes = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const stored = new Uint16Array(await new Response(stream).arrayBuffer());
  return { width, values: Float32Array.from(stored, (level) => level / levels) };
}

// colour(value, channel) gives red, green or blue from 0 to 1; the pixel array clamps it.
function paint(canvas, width, values, colour) {
  if (canvas.width !== width || canvas.height !== values.length / width) {
    [canvas.width, canvas.height] = [width, values.length / width];
  }
  const pixels = new ImageData(canvas.width, canvas.height);
  for (let index = 0; index < 4 * values.length; index++) {
    pixels.data[index] = index % 4 === 3 ? 255 : 255 * colour(values[index >> 2], index % 4);
  }
  canvas.getContext("2d").putImageData(pixels, 0, 0);
}

class Viewer {
  constructor(root) {
    this.root = root;
    this.data = JSON.parse(root.querySelector("script").textContent);
    this.centre = [0.5, 0.5];
    this.layers = [];
    this.frames = 1;
    for (const name of ["setting", "scan"]) {
      const choices = new Set(this.data.views.map((view) => view[name]));
      this.control(name).append(...[...choices].map((choice) => new Option(choice, choice)));
      this.control(name).addEventListener("change", () => this.show());
    }
    for (const name of ["black", "white", "gain"]) this.control(name).addEventListener("input", () => this.draw());
    this.control("frame").addEventListener("input", () => {
      this.control("play").checked = false;
      this.draw();
    });
    if (this.data.views.some((view) => view.frames > 1)) setInterval(() => this.advance(), FRAME_MILLISECONDS);
    this.control("zoom").addEventListener("input", () => this.place());
    root.querySelector("button").addEventListener("click", () => this.reset());
    this.show();
  }

  control(name) {
    return this.root.querySelector(`[name=${name}]`);
  }

  // One clock moves all panels, so they stay in step.
  advance() {
    if (this.frames < 2 || !this.control("play").checked) return;
    this.control("frame").value = (this.control("frame").valueAsNumber + 1) % this.frames;
    this.draw();
  }

  reset() {
    this.root.querySelectorAll("input").forEach((input) => (input.value = input.defaultValue));
    this.draw();
    this.place();
  }

  async show() {
    const chosen = (view) => ["setting", "scan"].every((name) => view[name] === this.control(name).value);
    const view = this.data.views.find(chosen);
    const load = (index) => (index === null ? null : unpack(this.data.images[index], this.data.levels));
    const panels = view ? [...view.panels] : [];
    if (view && panels[0].reference !== null) {
      panels.unshift({ title: "Reference", score: "", image: panels[0].reference, reference: null });
    }
    const loaded = await Promise.all(panels.map((panel) => Promise.all([load(panel.image), load(panel.reference)])));
    if (view && !chosen(view)) return;
    this.layers = [];
    this.frames = view ? view.frames : 1;
    this.control("frame").max = this.frames - 1;
    this.root.querySelectorAll(".movie").forEach((label) => (label.hidden = this.frames < 2));
    const figures = panels.map((panel, index) => this.figure(panel, ...loaded[index]));
    this.root.querySelector(".panels").replaceChildren(...figures);
    this.draw();
    this.place();
  }

  figure(panel, image, reference) {
    const figure = document.createElement("figure");
    figure.appendChild(document.createElement("figcaption")).textContent = `${panel.title}\n${panel.score}`;
    figure.append(this.frame(image, false));
    if (reference) {
      const values = image.values.map((value, index) => Math.abs(value - reference.values[index]));
      figure.append(this.frame({ width: image.width, values }, true));
    }
    return figure;
  }

  frame(image, isError) {
    const frame = document.createElement("div");
    frame.className = "frame";
    this.layers.push({ canvas: frame.appendChild(document.createElement("canvas")), image, isError });
    frame.addEventListener("pointerdown", (event) => frame.setPointerCapture(event.pointerId));
    frame.addEventListener("pointermove", (event) => {
      if (!frame.hasPointerCapture(event.pointerId)) return;
      const zoom = this.control("zoom").valueAsNumber;
      this.centre[0] -= event.movementX / frame.clientWidth / zoom;
      this.centre[1] -= event.movementY / frame.clientHeight / zoom;
      this.place();
    });
    frame.addEventListener("dblclick", (event) => this.zoomAt(frame, event, event.shiftKey ? 0.5 : 2));
    // A pinch arrives as a wheel with Ctrl held. The plain wheel keeps scrolling the page.
    frame.addEventListener("wheel", (event) => event.ctrlKey && this.zoomAt(frame, event, event.deltaY < 0 ? 1.2 : 1 / 1.2));
    return frame;
  }

  // The point under the pointer stays where it is.
  zoomAt(frame, event, factor) {
    event.preventDefault();
    const [box, zoom] = [frame.getBoundingClientRect(), this.control("zoom")];
    const offsets = [(event.clientX - box.left) / box.width - 0.5, (event.clientY - box.top) / box.height - 0.5];
    const before = zoom.valueAsNumber;
    zoom.value = before * factor;
    this.centre = this.centre.map((at, axis) => at + offsets[axis] * (1 / before - 1 / zoom.valueAsNumber));
    this.place();
  }

  place() {
    const zoom = this.control("zoom").valueAsNumber;
    this.centre = this.centre.map((at) => clamp(at, 0.5 / zoom, 1 - 0.5 / zoom));
    const [left, top] = this.centre.map((at) => 100 * (0.5 - at * zoom));
    for (const { canvas } of this.layers) canvas.style.transform = `translate(${left}%, ${top}%) scale(${zoom})`;
  }

  draw() {
    const [black, white, gain] = ["black", "white", "gain"].map((name) => this.control(name).valueAsNumber);
    this.root.querySelector("output").textContent = gain;
    const grey = (value) => (value - black) / Math.max(white - black, 0.01);
    const heat = (error, channel) => (3 * gain * error) / white - channel;
    const frame = this.control("frame").valueAsNumber;
    for (const { canvas, image, isError } of this.layers) {
      const size = image.values.length / this.frames;
      paint(canvas, image.width, image.values.subarray(frame * size, (frame + 1) * size), isError ? heat : grey);
    }
  }
}

document.querySelectorAll("table").forEach(makeSortable);
document.querySelectorAll(".viewer").forEach((root) => new Viewer(root));
