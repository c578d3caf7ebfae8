// Draws live.json once a second. Whatever comes from the daemon is set as text,
// never as markup.

const $ = (selector, parent = document) => parent.querySelector(selector);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// roundUp returns a round number, at least value, whose half is round too.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value);
}

// plot draws lines, each {name, label, value(point)}, against time. The axis
// grows with the history, from one minute to ten.
function plot(figure, points, now, lines, unit) {
  const svg = $("svg", figure);
  const { width, height } = svg.getBoundingClientRect();
  const left = 36, right = width - 2, top = 20, bottom = height - 18;
  const span = [60, 120, 240].find((seconds) => now - (points[0]?.t ?? now) <= seconds) ?? 600;
  points = points.filter((p) => now - p.t <= span);
  const most = roundUp(Math.max(1, ...lines.flatMap((line) => points.map((p) => 1.05 * line.value(p)))));
  const x = (t) => Math.min(right, right - ((right - left) * (now - t)) / span);
  const y = (value) => bottom - ((bottom - top) * value) / most;

  const parts = [shape("text", { x: 0, y: 11 }, unit)];
  for (const value of [0, most / 2, most]) {
    parts.push(
      shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
      shape("text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, +value.toPrecision(3)),
    );
  }
  for (const [ago, anchor] of [[span, "start"], [span / 2, "middle"], [0, "end"]]) {
    const label = ago === 0 ? "now" : ago < 60 ? `${ago} s ago` : `${ago / 60} min ago`;
    parts.push(shape("text", { x: x(now - ago), y: height - 3, "text-anchor": anchor }, label));
  }
  for (const line of lines) {
    // A gap in the readings is a gap in the line.
    const steps = points.map((p, i) => `${i && p.t - points[i - 1].t < 5 ? "L" : "M"}${x(p.t).toFixed(1)} ${y(line.value(p)).toFixed(1)}`);
    parts.push(shape("path", { class: line.name, d: steps.join("") }));
  }
  svg.replaceChildren(...parts);
  $(".legend", figure).replaceChildren(...lines.map((line) => element("span", line.name, line.label)));
}

function list(target, rows) {
  // Redrawing would take away an address that the reader is copying.
  if (!getSelection().isCollapsed && target.contains(getSelection().anchorNode)) return;
  const items = (rows ?? []).map((row) => {
    const bar = element("div", "bar");
    bar.style.setProperty("--part", `${100 * row.part}%`);
    const head = element("div", "head", element("span", "", row.name), element("b", "", row.rate));
    return element("li", "", head, bar, element("p", "why", row.why));
  });
  target.replaceChildren(...(items.length ? items : [element("li", "why", "Nothing is being sent.")]));
}

function showLink(section, link, now) {
  const points = link.points ?? [];
  $("h2", section).textContent = link.name;
  $(".rate .now", section).textContent = link.load;
  $(".delay .now", section).textContent = link.delay;

  const fastest = Math.max(0, ...points.map((p) => Math.max(p.sent, p.capacity)));
  const [scale, unit] = fastest >= 2e9 ? [1e9, "Gbit/s"] : fastest >= 1e6 ? [1e6, "Mbit/s"] : [1e3, "kbit/s"];
  plot($(".rate", section), points, now, [
    { name: "sent", label: "sent", value: (p) => p.sent / scale },
    { name: "capacity", label: "capacity", value: (p) => p.capacity / scale },
  ], unit);

  const delays = [{ name: "bulk", label: link.two_lanes ? "bulk lane" : "queue", value: (p) => p.delay }];
  if (link.two_lanes) delays.push({ name: "express", label: "express lane", value: (p) => p.express });
  if (points.some((p) => p.remote >= 1)) delays.push({ name: "remote", label: "modem and beyond", value: (p) => p.remote });
  if (link.target) delays.push({ name: "target", label: "target", value: () => link.target });
  plot($(".delay", section), points, now, delays, "ms");

  list($(".hosts", section), link.hosts);
  list($(".flows", section), link.flows);
}

function show(live) {
  $("#title").textContent = live.title.replace(/^acnsd /, "");
  $("#warnings").replaceChildren(...(live.warnings ?? []).map((w) =>
    element("p", `finding ${w.level}`, element("b", "", `${w.subject}: `), w.text, w.remedy ? `\nTo mend: ${w.remedy}` : "")));
  const main = $("#links"), links = live.links ?? [];
  while (main.children.length > links.length) main.lastElementChild.remove();
  while (main.children.length < links.length) main.append($("#link").content.cloneNode(true));
  links.forEach((link, i) => showLink(main.children[i], link, live.now));
}

let latest;

async function refresh() {
  if (!document.hidden || !latest) {
    try {
      const response = await fetch("live.json", { signal: AbortSignal.timeout(10000) });
      latest = await response.json();
      $("#offline").hidden = true;
    } catch {
      $("#offline").hidden = false;
    }
  }
  setTimeout(refresh, 1000);
  if (latest) show(latest);
}

addEventListener("resize", () => latest && show(latest));
refresh();
