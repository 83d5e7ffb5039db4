// Turns the still picture of map.html into a map that can be moved and read.
// A place is {x, y} in the picture's own units, from its upper left corner.
// Users' text is only ever set as textContent, and never given to Leaflet, which takes it for HTML.
"use strict";

(async () => {
  // An old browser keeps the still picture.
  if (!window.DecompressionStream) return;

  const byId = (id) => document.getElementById(id);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

  const settings = JSON.parse(byId("settings").textContent);
  const [width, height] = settings.size;
  const frameCounts = settings.frames.shape.slice(0, -2);
  const [numRows, numColumns] = settings.frames.shape.slice(-2);

  // The values, which frames.py packs.

  const [RATE, LOWER, UPPER, EXCEEDANCE] = [0, 1, 2, 3];
  const codes = await unpack(settings.frames.codes);

  async function unpack(text) {
    const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const result = new Uint16Array(bytes.length / 2);
    let slope = 0;
    let code = 0;
    for (let i = 0; i < result.length; i++) {
      slope = (slope + bytes[i] + 256 * bytes[result.length + i] - 128) & 0xffff;
      code = (code + slope) & 0xffff;
      result[i] = code;
    }
    return result;
  }

  // Returns a function that gives a variable at a pixel of this frame, or NaN.
  function valuesOf(frame) {
    const { least, logStep, probabilitySteps } = settings.frames;
    const position = frame.reduce((sum, index, axis) => sum * frameCounts[axis] + index, 0);
    return (variable, pixel) => {
      const code = codes[(variable * codes.length) / 4 + position * numRows * numColumns + pixel];
      if (code === 0) return NaN;
      if (variable === EXCEEDANCE) return (code - 1) / probabilitySteps;
      if (code === 1) return 0;
      return code === 0xffff ? Infinity : least * Math.exp((code - 2) * logStep);
    };
  }

  // As `number` in words.py.
  function number(value) {
    if (value && isFinite(value) && (value < 1e-7 || value >= 1e9)) {
      const [digits, power] = value.toExponential(2).split("e").map(Number);
      const raised = [...String(power)].map((letter) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[letter] ?? "⁻");
      return `${digits}×10${raised.join("")}`;
    }
    return value.toLocaleString("en", { maximumSignificantDigits: 3 });
  }

  // Places on the earth, from the knots that maps.py lays over the picture.

  const EARTH_RADIUS = 6371008.8;

  // Returns a place as a point on the unit sphere, or null if it has none.
  function onSphere({ x, y }) {
    const numKnots = Math.sqrt(settings.sphere.length);
    const across = (x / width) * (numKnots - 1);
    const down = (y / height) * (numKnots - 1);
    const column = clamp(Math.floor(across), 0, numKnots - 2);
    const row = clamp(Math.floor(down), 0, numKnots - 2);
    const point = [0, 0, 0];
    for (const [i, j] of [[0, 0], [0, 1], [1, 0], [1, 1]]) {
      const knot = settings.sphere[(row + i) * numKnots + column + j];
      if (!knot) return null;
      const weight = (i ? down - row : 1 - down + row) * (j ? across - column : 1 - across + column);
      knot.forEach((value, axis) => (point[axis] += weight * value));
    }
    return point.map((value) => value / Math.hypot(...point));
  }

  // Returns the metres in a unit of the picture from west to east, or NaN off the earth.
  function metresPerUnit(place) {
    const here = onSphere(place);
    const next = onSphere({ x: place.x + 1, y: place.y });
    return here && next ? EARTH_RADIUS * Math.hypot(...here.map((a, axis) => a - next[axis])) : NaN;
  }

  function inDegrees(place) {
    const point = onSphere(place);
    if (!point) return "";
    const degreesPerUnit = (metresPerUnit(place) / EARTH_RADIUS) * (180 / Math.PI);
    const decimals = clamp(Math.ceil(-Math.log10(degreesPerUnit || 1)), 1, 6);
    const write = (radians, letters) =>
      `${Math.abs((radians * 180) / Math.PI).toFixed(decimals)}°${letters[Number(radians < 0)]}`;
    return `${write(Math.asin(point[2]), "NS")}, ${write(Math.atan2(point[1], point[0]), "EW")}`;
  }

  // The map. Leaflet's longitude is x, and its latitude is minus y.

  const toPlace = (latlng) => ({ x: latlng.lng, y: -latlng.lat });
  const toBounds = (box) => L.latLngBounds([-box.y - box.height, box.x], [-box.y, box.x + box.width]);
  const whole = toBounds({ x: 0, y: 0, width, height });
  // Room for the labels of the axes, in pixels.
  const PADDING = { paddingTopLeft: [64, 28], paddingBottomRight: [20, 44], animate: false };
  // How many times the whole picture can be doubled in size.
  const MAX_DOUBLINGS = 6;
  const MIN_PIXELS = 100;

  const container = byId("map");
  const picture = byId("picture");
  picture.remove();
  container.style.aspectRatio = clamp(width / (height + 60), 0.85, 2.2);
  container.setAttribute("aria-label", "Map. The arrows move it, and the rate at its centre is read out.");

  const [scale, left, top] = settings.placement;
  const transformation = new L.Transformation(scale, left, -scale, top);
  const map = L.map(container, {
    crs: L.extend({}, L.CRS.Simple, { transformation }),
    center: whole.getCenter(),
    zoom: 0,
    zoomSnap: 0,
    attributionControl: false,
    zoomControl: false,
    maxBounds: whole.pad(1),
  });
  let isWhole = true;

  function showWhole() {
    // In a frame that is hidden, the map has no size to fit until `resize` gives it one.
    if (Math.min(map.getSize().x, map.getSize().y) < MIN_PIXELS) return;
    map.options.minZoom = -8;
    map.options.maxZoom = 40;
    map.fitBounds(whole, PADDING);
    // Streets are worth seeing round the window too.
    map.setMinZoom(map.getZoom() - (settings.tiles ? 3 : 0.5));
    map.setMaxZoom(map.getZoom() + MAX_DOUBLINGS);
    isWhole = true;
  }

  function resize() {
    const wasWhole = isWhole;
    map.invalidateSize();
    if (wasWhole) showWhole();
  }

  function addControl(position, element) {
    L.extend(L.control({ position }), { onAdd: () => element }).addTo(map);
  }

  function addButtons() {
    L.control.zoom({ position: "topright" }).addTo(map);
    const bar = L.DomUtil.create("div", "leaflet-bar");
    const button = L.DomUtil.create("a", "", bar);
    Object.assign(button, { href: "#", role: "button", textContent: "⌂" });
    button.title = button.ariaLabel = "Show the whole area";
    L.DomEvent.disableClickPropagation(bar).on(button, "click", (event) => {
      event.preventDefault();
      showWhole();
    });
    addControl("topright", bar);
  }

  // Leaflet's own scale bar knows only metres and feet.
  function addScaleBar() {
    const MAX_PIXELS = 120;
    const bar = L.DomUtil.create("div", "leaflet-control-scale");
    const line = L.DomUtil.create("div", "leaflet-control-scale-line", bar);
    const update = () => {
      const { x, y } = toPlace(map.getCenter());
      const centre = { x: clamp(x, 0, width), y: clamp(y, 0, height) };
      const perUnit = settings.sphere ? metresPerUnit(centre) : settings.length;
      const perPixel = perUnit / (scale * 2 ** map.getZoom());
      const power = 10 ** Math.floor(Math.log10(MAX_PIXELS * perPixel));
      const length = power * [5, 2, 1].find((step) => step * power <= MAX_PIXELS * perPixel);
      let text = `${number(length)} ${settings.lengthUnit || "units"}`;
      if (settings.sphere) text = length < 1000 ? `${number(length)} m` : `${number(length / 1000)} km`;
      line.textContent = text;
      line.style.width = `${length / perPixel}px`;
      line.hidden = !length;
    };
    map.on("moveend", update);
    addControl("bottomleft", bar);
    update();
  }

  function addTiles() {
    const WORLD_PIXELS = 256;
    const world = WORLD_PIXELS / scale;
    const tiles = L.tileLayer(`${settings.tiles}/{z}/{column}/{y}.png`, {
      // The world repeats to the east and west.
      column: ({ x, z }) => L.Util.wrapNum(x, [0, 2 ** z]),
      bounds: toBounds({ x: -2 * world, y: -top / scale, width: 4 * world, height: world }),
      minZoom: -8,
      maxZoom: 40,
      minNativeZoom: 0,
      maxNativeZoom: 19,
    });
    // A street map has coasts of its own, which are more exact.
    tiles.on("tileload", () => byId("world").setAttribute("hidden", ""));
    tiles.on("tileerror", () => (byId("no-tiles").hidden = false));
    tiles.addTo(map);
    L.control
      .attribution({ prefix: false })
      .addAttribution('© <a href="https://www.openstreetmap.org/copyright">OpenStreetMap</a> contributors')
      .addTo(map);
  }

  // What is shown. A frame is an index for the type and for each later axis. Where there is a
  // choice, 0 is the overview, which has only a rate.

  const form = byId("controls");
  const sliders = all("[name=step]");
  const pickers = [form.elements.type, ...sliders];
  const chosenFrame = () => pickers.map((picker) => Number(picker?.value ?? 0));
  const overviewPickers = () => pickers.filter((picker) => picker?.value === "0");
  const canvas = Object.assign(document.createElement("canvas"), { width: numColumns, height: numRows });

  const LAYERS = {
    rate: (value, pixel) => value(RATE, pixel),
    uncertainty: (value, pixel) => value(UPPER, pixel) / value(LOWER, pixel),
    exceedance: (value, pixel) => value(EXCEEDANCE, pixel),
  };

  function countUpTo(sorted, value) {
    let low = 0;
    let high = sorted.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (sorted[middle] <= value) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  function legendOf(layer, [type, ...steps]) {
    if (layer === "uncertainty") return 0;
    if (layer === "exceedance" || !steps.length) return type;
    return 2 * type + Number(steps.some(Boolean));
  }

  function paint(layer, frame) {
    const { colours, breaks } = settings.scales[layer];
    const legend = legendOf(layer, frame);
    const value = valuesOf(frame);
    const image = new ImageData(numColumns, numRows);
    for (let pixel = 0; pixel < numRows * numColumns; pixel++) {
      const shown = LAYERS[layer](value, pixel);
      if (Number.isNaN(shown)) continue;
      image.data.set(colours[countUpTo(breaks[legend], shown)], 4 * pixel);
      image.data[4 * pixel + 3] = 255;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    byId("colours").setAttribute("href", canvas.toDataURL());
    const chosen = all(`.legend[data-layer=${layer}]`)[legend];
    for (const element of all(".legend")) element.hidden = element !== chosen;
  }

  const frameOf = (element) => element.dataset.frame.split(" ").map(Number);

  function showHotSpots(frame) {
    const numListed = all(".rank").length;
    for (const group of [all(".hot-spot"), all(".rank")]) {
      group.forEach((element, rank) => {
        // An overview has the listed ones of all its frames.
        const belongs = (index, axis) => index === frame[axis] || (!frame[axis] && rank < numListed);
        element.toggleAttribute("hidden", !frameOf(element).every(belongs));
      });
    }
  }

  // Hides each label that would cover a more important one, until the map is zoomed in.
  function thinLabels() {
    const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const taken = [];
    const ranks = all(".rank:not([hidden]) circle").reverse();
    for (const label of [...ranks, ...all(".guide-label")]) {
      const box = label.getBoundingClientRect();
      const isCrowded = taken.some((other) => overlap(box, other));
      (label.closest(".rank") ?? label).classList.toggle("crowded", isCrowded);
      if (!isCrowded) taken.push(box);
    }
  }

  function update() {
    const frame = chosenFrame();
    paint(form.elements.layer.value, frame);
    showHotSpots(frame);
    thinLabels();
    const choices = form.elements.type ? [form.elements.type.selectedOptions[0].text] : [];
    for (const slider of sliders) {
      const step = JSON.parse(slider.dataset.steps)[slider.value];
      slider.nextElementSibling.textContent = slider.ariaValueText = step;
      choices.push(`${slider.previousElementSibling.textContent}: ${step}`);
    }
    byId("showing").textContent = choices.join(". ");
    if (placeRead) read(placeRead);
  }

  function onInput({ target }) {
    if (target.name === "opacity") return setOpacity();
    // An overview has no uncertainty, so whichever was not just chosen gives way.
    if (target.name === "layer" && target.value !== "rate") {
      for (const picker of overviewPickers()) picker.value = 1;
    } else if (overviewPickers().length) {
      form.elements.layer.value = "rate";
    }
    update();
  }

  function setOpacity() {
    byId("colours").style.opacity = form.elements.opacity?.value ?? 1;
  }

  // Reading the map.

  let placeRead = null;

  function describeRate(pixel) {
    const frame = chosenFrame();
    const value = valuesOf(frame);
    if (Number.isNaN(value(RATE, pixel))) return ["No estimate here", ""];
    const rate = `${number(value(RATE, pixel))} ${settings.unit}`;
    if (overviewPickers().length) {
      const wanted = overviewPickers().includes(form.elements.type) ? "a type" : "a step on the slider";
      return [rate, ` (choose ${wanted} to see the likely range)`];
    }
    const range = `${number(value(LOWER, pixel))} to ${number(value(UPPER, pixel))}`;
    const percent = Math.round(100 * value(EXCEEDANCE, pixel));
    const chance = percent < 1 ? "under 1" : percent > 99 ? "over 99" : percent;
    const threshold = settings.thresholds[frame[0]];
    return [rate, ` (likely range ${range}). Chance that it is above ${threshold}: ${chance}%.`];
  }

  function namesAt(place) {
    const NEAR_PIXELS = 12;
    const holds = (path) => path.isPointInFill(place);
    const pixelsPerUnit = scale * 2 ** map.getZoom();
    const isNear = (mark) => {
      const across = (mark.x.baseVal.valueInSpecifiedUnits / 100) * width - place.x;
      const down = (mark.y.baseVal.valueInSpecifiedUnits / 100) * height - place.y;
      return Math.hypot(across, down) * pixelsPerUnit < NEAR_PIXELS;
    };
    return [
      all(".district").find(holds)?.dataset.name,
      all(".landmark").find(isNear)?.textContent,
    ];
  }

  function read(place) {
    placeRead = place;
    // Some browsers test only points of their own making.
    const point = Object.assign(picture.createSVGPoint(), place);
    const column = clamp(Math.floor((place.x / width) * numColumns), 0, numColumns - 1);
    const row = clamp(Math.floor((place.y / height) * numRows), 0, numRows - 1);
    let texts = ["Outside the study area", "", ""];
    if (byId("window").isPointInFill(point)) {
      const where = settings.sphere ? inDegrees(place) : `${settings.columns[column]}, ${settings.rows[row]}`;
      const names = [where, ...namesAt(point)].filter(Boolean).join(" · ");
      texts = [...describeRate(row * numColumns + column), names];
    }
    const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
    byId("reading").replaceChildren(element("strong", texts[0]), texts[1], element("span", texts[2]));
  }

  function readCentre() {
    if (container.matches(":focus-visible")) read(toPlace(map.getCenter()));
  }

  function linkTable() {
    const outlines = all(".hot-spot");
    all("#hot-spots td:first-child").forEach((cell, rank) => {
      const button = Object.assign(document.createElement("button"), { textContent: cell.textContent });
      button.title = button.ariaLabel = `Show hot spot ${cell.textContent} on the map`;
      button.addEventListener("click", () => {
        frameOf(outlines[rank]).forEach((index, axis) => pickers[axis] && (pickers[axis].value = index));
        onInput({ target: button });
        map.fitBounds(toBounds(outlines[rank].getBBox()).pad(1), { animate: false });
        form.scrollIntoView();
        container.focus({ preventScroll: true });
      });
      cell.replaceChildren(button);
    });
  }

  showWhole();
  L.svgOverlay(picture, whole).addTo(map);
  addButtons();
  if (settings.sphere || settings.length) addScaleBar();
  if (settings.tiles) addTiles();
  linkTable();
  setOpacity();
  update();

  map.on("mousemove click", (event) => read(toPlace(event.latlng)));
  map.on("moveend", readCentre);
  map.on("moveend", thinLabels);
  map.on("zoomstart dragstart keydown", () => (isWhole = false));
  container.addEventListener("focus", readCentre);
  form.addEventListener("input", onInput);
  new ResizeObserver(resize).observe(container);
  matchMedia("print").addEventListener("change", resize);
  form.hidden = byId("reading").hidden = false;
  byId("still").hidden = true;
})();
