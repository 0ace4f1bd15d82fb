// A teacher's small plots. They are drawn here, since a district would need thousands.
function draw(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// One interval against the average, on an axis from -reach to reach. The row's text says the same.
function drawInterval(parent, { estimate, lower, upper }, reach) {
  const svg = draw(parent, "svg", { viewBox: "0 0 160 20", class: "interval", "aria-hidden": true });
  const x = (value) => 80 + (75 * value) / reach;
  draw(svg, "path", { d: "M80 0V20", class: "average" });
  draw(svg, "path", { d: `M${x(lower)} 10H${x(upper)}`, class: "range" });
  draw(svg, "circle", { cx: x(estimate), cy: 10, r: 3.5 });
}

// Each point has a year and, unless it is suppressed, its figures. `description` says the same.
function drawYears(parent, points, reach, description) {
  const [width, middle, half, longestLabel] = [340, 56, 50, 14];
  const svg = draw(parent, "svg", { viewBox: `0 0 ${width} 128`, role: "img", "aria-label": description });
  const textWidth = (text, size) => size * [...text].reduce((sum, c) => sum + (/[ -/0-9a-ln-vx-z_−]/.test(c) ? 0.7 : 1.05), 0);
  const labels = points.map(({ year: label }) => ([...label].length > longestLabel ? `${[...label].slice(0, longestLabel - 1).join("")}…` : label));
  const widest = Math.max(...labels.map((label) => textWidth(label, 1)));
  const tick = Number((0.7 * reach).toPrecision(1));
  const left = 8 + textWidth(`+${tick}`, 10);
  const size = Math.max(7, Math.min(11, (width - left) / points.length / widest));
  // A label that is wider than its step needs room at both ends.
  const margin = Math.max((width - left) / points.length, size * widest) / 2;
  const step = (width - left - 2 * margin) / Math.max(1, points.length - 1);
  const every = step > 0 ? Math.ceil((size * widest) / step - 1e-6) : 1;
  const y = (value) => middle - (half * value) / reach;
  for (const value of [-tick, 0, tick]) {
    draw(svg, "path", { d: `M${left} ${y(value)}H${width}`, class: value ? "grid" : "average" });
    const text = value ? `${value > 0 ? "+" : "−"}${tick}` : "0";
    draw(svg, "text", { x: left - 5, y: y(value) + 4, class: "tick" }, text);
  }
  points.forEach((point, n) => {
    const x = left + margin + n * step;
    if ((points.length - 1 - n) % every === 0) draw(svg, "text", { x, y: 122, "font-size": size }, labels[n]);
    if (point.estimate === null) return;
    const kind = point.isForecast ? " forecast" : "";
    draw(svg, "path", { d: `M${x} ${y(point.lower)}V${y(point.upper)}`, class: `range${kind}` });
    draw(svg, "circle", { cx: x, cy: y(point.estimate), r: 4, class: kind });
  });
}
