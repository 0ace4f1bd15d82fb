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

// Each point has a label and, unless it is suppressed, its figures.
function drawYears(parent, points, reach, signed, description) {
  const [width, left, middle, half] = [340, 42, 72, 62];
  const svg = draw(parent, "svg", { viewBox: `0 0 ${width} 180`, role: "img", "aria-label": description });
  const step = (width - left) / points.length;
  const y = (value) => middle - (half * value) / reach;
  const tick = Number((0.7 * reach).toPrecision(1));
  for (const value of [-tick, 0, tick]) {
    draw(svg, "path", { d: `M${left} ${y(value)}H${width}`, class: value ? "grid" : "average" });
    const text = value ? `${value > 0 ? "+" : "−"}${tick}` : "0";
    draw(svg, "text", { x: left - 5, y: y(value) + 4, class: "tick" }, text);
  }
  const longest = Math.max(...points.map(({ label }) => label.length));
  const size = Math.max(7, Math.min(11, (1.35 * step) / longest));
  const every = Math.ceil((0.7 * size * longest) / step);
  points.forEach((point, n) => {
    const x = left + (n + 0.5) * step;
    if ((points.length - 1 - n) % every === 0) {
      draw(svg, "text", { x, y: 156, "font-size": size }, point.label);
      if (point.n_students) draw(svg, "text", { x, y: 172, "font-size": 10 }, count(point.n_students));
    }
    if (point.estimate === null) {
      draw(svg, "text", { x, y: middle - 5, "font-size": Math.min(10, step / 4) }, point.noPast ? "no past" : "too few");
      return;
    }
    const kind = point.isForecast ? " forecast" : "";
    draw(svg, "path", { d: `M${x} ${y(point.lower)}V${y(point.upper)}`, class: `range${kind}` });
    draw(svg, "circle", { cx: x, cy: y(point.estimate), r: 4, class: kind });
    if (step > 44) {
      draw(svg, "text", { x: x + 6, y: y(point.estimate) + 3, class: "value" }, signed(point.estimate));
    }
  });
  draw(svg, "text", { x: 0, y: 172, class: "value" }, "students");
}
