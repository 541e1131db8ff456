// Whatever a job says reaches the page through textContent, so it is never read as markup.
"use strict";

const cards = new Map();
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const whole = new Intl.NumberFormat("en");
const [TOP, BOTTOM] = [10, 216];
const LETTER = 7.2; // The most that one figure of an axis's label is wide.
const PATIENCE = 5000; // Milliseconds. A scheduler that hangs refuses no connection.
let heard = null; // When the scheduler last answered.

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
  const shares = high > low ? [0, 0.25, 0.5, 0.75, 1] : [0];
  const labels = shares.map((share) => yLabel(log ? low * (high / low) ** share : low + share * (high - low)));
  const left = 8 + LETTER * Math.max(...labels.map((label) => label.length));
  svg.replaceChildren();
  shares.forEach((share, at) => {
    const y = BOTTOM - share * (BOTTOM - TOP);
    draw(svg, "line", { x1: left, x2: right, y1: y, y2: y });
    draw(svg, "text", { x: left - 6, y: y + 4, "text-anchor": "end" }, labels[at]);
  });
  draw(svg, "text", { x: left, y: BOTTOM + 18 }, xLabel(first));
  draw(svg, "text", { x: right, y: BOTTOM + 18, "text-anchor": "end" }, xLabel(last));
  return points.map(([x, y]) => [
    (left + ((x - first) / (last - first || 1)) * (right - left)).toFixed(1),
    (BOTTOM - ((scale(y) - scale(low)) / (scale(high) - scale(low) || 1)) * (BOTTOM - TOP)).toFixed(1),
  ]);
}

function drawCurve(svg, curve) {
  const values = curve.map(([, distortion]) => distortion);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  // Enough digits to tell the ticks apart.
  const digits = Math.min(8, Math.max(3, 2 + Math.ceil(Math.log10(high / (high - low))) || 0));
  const [xLabel, yLabel] = [(at) => duration(curve[at][0]), (value) => figure(value, digits)];
  // Steps are evenly spaced, since a round of mini-batches tells of all its steps at one time.
  const points = plot(svg, [...values.entries()], { low, high, log: low > 0, xLabel, yLabel });
  draw(svg, "polyline", { points: points.join(" ") });
}

function drawUsage(svg, { usage, codewords }) {
  const width = codewords / usage.length;
  const steps = usage.flatMap((count, at) => [[at * width, count], [(at + 1) * width, count]]);
  const axes = { low: 0, high: usage[0], xLabel: (count) => whole.format(Math.round(count)), yLabel: compact.format };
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

function copy(template) {
  return document.getElementById(template).content.firstElementChild.cloneNode(true);
}

// Shows or hides the part of that name, with its caption. Returns the part if it is shown.
function shown(root, name, wanted) {
  const part = root.querySelector(`.${name}`);
  part.parentNode.hidden = !wanted;
  return wanted && part;
}

function tell(root, facts) {
  for (const [name, text] of Object.entries(facts)) {
    const part = shown(root, name, text);
    if (part) part.textContent = text;
  }
}

// One training. A driver of an older dvq does not say what is an estimate, so all of it may be.
function fillDesign(section, design, title) {
  const { distortion, curve, codewords, unused, usage, regions, mosaic } = design;
  const [guessed, counted] = [design.distortion_is_estimate ?? true, design.usage_is_estimate === false];
  section.querySelector("h3").textContent = title;
  tell(section, {
    distortion: distortion !== null && `${guessed ? "about " : ""}${figure(distortion, 6)}`,
    codewords: codewords && !counted && whole.format(codewords),
    cells: codewords && counted && `${whole.format(codewords - unused)} of ${whole.format(codewords)}`,
    largest: codewords && counted && whole.format(usage[0]),
  });
  section.querySelector(".guessed").hidden = !guessed;
  section.querySelector(".uncounted").hidden = counted;
  const recent = curve.slice(1 + curve.findLastIndex(([, , stage]) => stage !== curve.at(-1)[2]));
  let part;
  if ((part = shown(section, "curve", curve.length > 1))) drawCurve(part, curve);
  if ((part = shown(section, "recent", recent.length > 1 && recent.length < curve.length))) drawCurve(part, recent);
  if ((part = shown(section, "usage", usage.length))) drawUsage(part, design);
  if ((part = shown(section, "mosaic", mosaic))) part.src = mosaic;
  if ((part = shown(section, "regions", regions?.length))) drawRegions(part.tBodies[0], regions);
}

function fill(card, job) {
  const part = (name) => card.querySelector(`.${name}`);
  const stepName = (at) => `Step ${at + 1} of ${job.steps.length}: ${job.steps[at].name}`;
  const step = job.steps.findIndex(({ state }) => !["done", "waiting"].includes(state));
  const idle = job.steps.length > 0 && job.steps.every(({ reused }) => reused);
  const stage = [
    idle && "Nothing was left to do: every output is up to date.",
    step >= 0 && stepName(step),
    job.stage,
    job.note,
    job.total && `${job.done} of about ${job.total}`,
  ];
  card.dataset.state = part("state").textContent = job.cancelling ? "cancelling" : job.state;
  for (const key of ["name", "id", "error"]) part(key).textContent = job[key] ?? "";
  part("stage").textContent = stage.filter(Boolean).join(" · ");
  part("warnings").textContent = job.warnings.join("\n");

  const bar = card.querySelector("progress");
  bar.hidden = card.dataset.state !== "running";
  if (job.total) bar.value = job.done / job.total;
  else bar.removeAttribute("value");

  tell(card, {
    rate: job.vectors_per_second && compact.format(job.vectors_per_second),
    elapsed: !idle && duration(Math.max(0, job.updated - job.submitted)),
    left: job.seconds_left !== null && `about ${duration(Math.ceil(job.seconds_left))}`,
    outputs: job.state === "done" && job.outputs.join("\n"),
  });
  if (idle) part("outputs").parentNode.open = true;
  const designs = [...(job.earlier_designs ?? []), job].filter((each) => each.distortion !== null || each.regions?.length);
  const list = part("designs");
  while (list.children.length > designs.length) list.lastChild.remove();
  designs.forEach((design, at) => {
    const title = job.steps.length > 1 && job.steps[design.design_step] ? stepName(design.design_step) : "";
    fillDesign(list.children[at] ?? list.appendChild(copy("design")), design, title);
  });
}

function show(jobs) {
  const main = document.querySelector("main");
  const active = (job) => ["queued", "running"].includes(job.state);
  jobs.sort((a, b) => active(b) - active(a));
  for (const [id, { card }] of cards) {
    if (!jobs.some((job) => job.id === id)) card.remove(), cards.delete(id);
  }
  jobs.forEach((job, at) => {
    const { card = copy("job"), seen } = cards.get(job.id) ?? {};
    const version = `${job.updated} ${job.state} ${job.stage} ${job.cancelling}`;
    // What has not changed is left alone, so that its text can be selected.
    if (main.children[at] !== card) main.insertBefore(card, main.children[at] ?? null);
    if (version !== seen) fill(card, job);
    cards.set(job.id, { card, seen: version });
  });
  document.getElementById("empty").hidden = jobs.length > 0;
}

async function refresh() {
  const signal = AbortSignal.timeout(PATIENCE);
  const jobs = await fetch("dvq.json", { signal }).then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  const live = Array.isArray(jobs);
  if (live) heard = new Date();
  document.body.classList.toggle("stale", !live);
  document.getElementById("heard").textContent = heard ? ` These figures are stale: they are from ${heard.toLocaleTimeString()}.` : "";
  if (live) show(jobs);
}

refresh();
