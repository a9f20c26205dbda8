// The page is whole without this. It adds values under the pointer, and hiding and picking out groups of runs.
const GRID = {{ GRID }};
const MAX_ROWS = 12;
const readout = document.getElementById("readout");
const buttons = [...document.querySelectorAll("#legend button")];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

for (const button of buttons) {
  const isOwn = (item) => item.dataset.group === button.dataset.group;
  const items = () => [...document.querySelectorAll("[data-group]:not(button)")];
  button.onclick = () => {
    const hide = button.getAttribute("aria-pressed") === "true";
    button.setAttribute("aria-pressed", !hide);
    for (const item of items()) {
      item.classList.remove("dim");
      if (isOwn(item)) item.classList.toggle("off", hide);
    }
  };
  button.onpointerenter = () => items().forEach((item) => item.classList.toggle("dim", !isOwn(item)));
  button.onpointerleave = () => items().forEach((item) => item.classList.remove("dim"));
}

// With no more digits than the grid holds.
function valueAt(chart, y) {
  const [low, high] = [Number(chart.dataset.low), Number(chart.dataset.high)];
  const value = high - (y / GRID) * (high - low);
  if ("log" in chart.dataset) return Number((10 ** value).toPrecision(3));
  const unit = 10 ** Math.ceil(Math.log10((high - low) / GRID));
  return Number((Math.round(value / unit) * unit).toPrecision(12));
}

function nearestPoint(line, x) {
  const points = line.querySelector(".line").getAttribute("d").match(/\d+,\d+/g) ?? [];
  return points.map((point) => point.split(",").map(Number)).sort((a, b) => Math.abs(a[0] - x) - Math.abs(b[0] - x))[0];
}

function describe(chart, line, [x, y]) {
  const row = document.createElement("div");
  const [swatch, value, step] = ["i", "b", "small"].map((tag) => document.createElement(tag));
  swatch.className = "swatch";
  swatch.style.color = line.style.color;
  value.textContent = valueAt(chart, y);
  step.textContent = `near ${compact.format((x / GRID) * chart.dataset.steps)} steps`;
  const label = line.dataset.label || buttons[line.dataset.group]?.querySelector("span").textContent || line.dataset.key;
  row.append(swatch, value, ` ${label} `, step);
  return row;
}

for (const chart of document.querySelectorAll(".chart")) {
  chart.onpointerleave = () => (readout.hidden = true);
  chart.onpointermove = (event) => {
    const box = chart.getBoundingClientRect();
    const x = ((event.clientX - box.left) / box.width) * GRID;
    const y = ((event.clientY - box.top) / box.height) * GRID;
    const shown = [...chart.querySelectorAll("g:not(.off)")]
      .map((line) => ({ line, point: nearestPoint(line, x) }))
      .filter(({ point }) => point)
      .sort((a, b) => Math.abs(a.point[1] - y) - Math.abs(b.point[1] - y))
      .slice(0, MAX_ROWS)
      .sort((a, b) => a.point[1] - b.point[1]);
    readout.replaceChildren(...shown.map(({ line, point }) => describe(chart, line, point)));
    readout.hidden = !shown.length;
    readout.style.left = "0";
    readout.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - readout.offsetWidth - 20))}px`;
    readout.style.top = `${Math.min(event.clientY + 14, innerHeight - readout.offsetHeight - 8)}px`;
  };
}
