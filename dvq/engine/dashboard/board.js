// Whatever a job says reaches the page through textContent, so it is never read as markup.
"use strict";

const cards = new Map();
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const [LEFT, TOP, BOTTOM] = [52, 10, 216];

function duration(seconds) {
  const s = Math.round(seconds);
  if (seconds < 60) return `${seconds < 10 ? +seconds.toFixed(1) : s} s`;
  return s < 3600 ? `${Math.floor(s / 60)} min ${s % 60} s` : `${Math.floor(s / 3600)} h ${Math.floor(s / 60) % 60} min`;
}

function figure(value, digits) {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e6) ? value.toExponential(digits - 1) : `${+value.toPrecision(digits)}`;
}

function draw(svg, tag, attributes, text = "") {
  const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
}

// Draws the axes of points [x, y], and returns the points in pixels.
function plot(svg, points, { low, high, log, xLabel, yLabel }) {
  const right = svg.viewBox.baseVal.width - 4;
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const scale = log ? Math.log : (value) => value;
  svg.replaceChildren();
  for (const share of high > low ? [0, 0.25, 0.5, 0.75, 1] : [0]) {
    const y = BOTTOM - share * (BOTTOM - TOP);
    const value = log ? low * (high / low) ** share : low + share * (high - low);
    draw(svg, "line", { x1: LEFT, x2: right, y1: y, y2: y });
    draw(svg, "text", { x: LEFT - 6, y: y + 4, "text-anchor": "end" }, yLabel(value));
  }
  draw(svg, "text", { x: LEFT, y: BOTTOM + 18 }, xLabel(first));
  draw(svg, "text", { x: right, y: BOTTOM + 18, "text-anchor": "end" }, xLabel(last));
  return points.map(([x, y]) => [
    (LEFT + ((x - first) / (last - first || 1)) * (right - LEFT)).toFixed(1),
    (BOTTOM - ((scale(y) - scale(low)) / (scale(high) - scale(low) || 1)) * (BOTTOM - TOP)).toFixed(1),
  ]);
}

function drawCurve(svg, curve) {
  const values = curve.map(([, distortion]) => distortion);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const yLabel = (value) => figure(value, high > 1.1 * low ? 3 : 5);
  const points = plot(svg, curve, { low, high, log: low > 0, xLabel: duration, yLabel });
  draw(svg, "polyline", { points: points.join(" ") });
}

function drawUsage(svg, { usage, codewords }) {
  const width = codewords / usage.length;
  const steps = usage.flatMap((count, at) => [[at * width, count], [(at + 1) * width, count]]);
  const axes = { low: 0, high: usage[0], xLabel: Math.round, yLabel: compact.format };
  draw(svg, "polygon", { points: plot(svg, [[0, 0], ...steps, [codewords, 0]], axes).join(" ") });
}

// A row for each worker: a tile for each of its regions, which fills as that advances, and its share of the work.
function drawRegions(table, regions) {
  const workers = new Map();
  regions.forEach((region, at) => workers.set(region.worker, [...(workers.get(region.worker) ?? []), { at, ...region }]));
  const sum = (some, key) => some.reduce((total, region) => total + region[key], 0);
  table.replaceChildren();
  for (const [worker, own] of [...workers].sort()) {
    const row = table.insertRow();
    row.insertCell().textContent = worker || "this process";
    const tiles = row.insertCell();
    for (const { at, done, total, codewords, vectors } of own) {
      const tile = tiles.appendChild(document.createElement("span"));
      tile.className = "region";
      tile.style.setProperty("--share", `${(100 * done) / total}%`);
      tile.title = `Region ${at + 1}: step ${done} of ${total}, ${codewords} codewords, ${vectors} vectors`;
    }
    const seconds = sum(own, "seconds");
    const share = `${Math.round((100 * seconds) / (sum(regions, "seconds") || 1))}%`;
    const figures = [compact.format(sum(own, "codewords")), compact.format(sum(own, "vectors")), duration(seconds), share];
    for (const text of figures) row.insertCell().textContent = text;
  }
}

function fill(card, job) {
  const part = (name) => card.querySelector(`.${name}`);
  const shown = (name, wanted) => !(part(name).parentNode.hidden = !wanted);
  const running = job.state === "running";
  const step = job.steps.findIndex(({ state }) => !["done", "waiting"].includes(state));
  const stage = [
    step >= 0 && `Step ${step + 1} of ${job.steps.length}: ${job.steps[step].name}`,
    job.stage,
    job.total && `${job.done} of about ${job.total}`,
  ];
  card.dataset.state = job.state;
  for (const key of ["name", "id", "state", "error"]) part(key).textContent = job[key] ?? "";
  part("stage").textContent = stage.filter(Boolean).join(" · ");
  part("warnings").textContent = job.warnings.join("\n");

  const bar = card.querySelector("progress");
  bar.hidden = !running;
  if (job.total) bar.value = job.done / job.total;
  else bar.removeAttribute("value");

  const facts = {
    distortion: job.distortion !== null && figure(job.distortion, 6),
    rate: job.vectors_per_second && compact.format(job.vectors_per_second),
    cells: job.codewords && `${job.codewords - job.unused} of ${job.codewords}`,
    elapsed: duration(Math.max(0, job.updated - job.submitted)),
    left: job.seconds_left !== null && `about ${duration(Math.ceil(job.seconds_left))}`,
  };
  for (const [name, text] of Object.entries(facts)) if (shown(name, text)) part(name).textContent = text;
  if (shown("curve", job.curve.length > 1)) drawCurve(part("curve"), job.curve);
  const recent = job.curve.slice(1 + job.curve.findLastIndex(([, , stage]) => stage !== job.curve.at(-1)[2]));
  if (shown("recent", recent.length > 1 && recent.length < job.curve.length)) drawCurve(part("recent"), recent);
  if (shown("usage", job.usage.length)) drawUsage(part("usage"), job);
  part("regions").hidden = !job.regions;
  if (job.regions) drawRegions(part("regions").tBodies[0], job.regions);
  if (shown("mosaic", job.mosaic)) part("mosaic").src = job.mosaic;
}

function show(jobs) {
  const main = document.querySelector("main");
  const active = (job) => ["queued", "running"].includes(job.state);
  jobs.sort((a, b) => active(b) - active(a));
  for (const [id, { card }] of cards) {
    if (!jobs.some((job) => job.id === id)) card.remove(), cards.delete(id);
  }
  jobs.forEach((job, at) => {
    const { card = document.querySelector("template").content.firstElementChild.cloneNode(true), seen } =
      cards.get(job.id) ?? {};
    const version = `${job.updated} ${job.state}`;
    // What has not changed is left alone, so that its text can be selected.
    if (main.children[at] !== card) main.insertBefore(card, main.children[at] ?? null);
    if (version !== seen) fill(card, job);
    cards.set(job.id, { card, seen: version });
  });
  document.getElementById("empty").hidden = jobs.length > 0;
}

async function refresh() {
  const jobs = await fetch("dvq.json").then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  document.getElementById("offline").hidden = jobs !== null;
  if (jobs) show(jobs);
}

refresh();
