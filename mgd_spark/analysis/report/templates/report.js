// Only one page of rows is ever in the document, and every cell is set as text.
const PAGE = 15;
const byId = (id) => document.getElementById(id);
const rows = JSON.parse(byId("data").textContent);
const heads = [...document.querySelectorAll("#contracts th")];
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const formats = {
  demand: whole,
  planned: whole,
  more: whole,
  delivered: whole,
  scheduled: whole,
  expected: whole,
  reach: whole,
  forgone: new Intl.NumberFormat("en", { maximumSignificantDigits: 4 }),
  displaces: new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 }),
  frequency: new Intl.NumberFormat("en", { minimumFractionDigits: 1, maximumFractionDigits: 1 }),
  filled: new Intl.NumberFormat("en", { style: "percent", minimumFractionDigits: 1 }),
  change: new Intl.NumberFormat("en", { maximumFractionDigits: 0, signDisplay: "exceptZero" }),
};
let first = 0;

function shape(name, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  return made;
}

function schedule(row) {
  const picture = shape("svg", { viewBox: "-3 -3 126 30", width: 126, height: 30, role: "img" });
  const points = row.curve.map((part, k) => `${(120 * k) / (row.curve.length - 1)},${24 - 0.24 * part}`);
  const title = shape("title", {});
  title.textContent = `${row.flight} (UTC)`;
  picture.append(title, shape("polyline", { points: points.join(" "), fill: "none", stroke: "#2563a8" }));
  if (row.now) {
    const cy = 24 - 0.24 * Math.min(row.now[1], 100);
    picture.append(shape("circle", { cx: 120 * Math.max(row.now[0], 0), cy, r: 2.5, fill: "#c2452d" }));
  }
  return picture;
}

function show() {
  const wanted = byId("search").value.toLowerCase();
  const found = rows.filter((row) => row.id.toLowerCase().includes(wanted) || row.cause === wanted);
  const body = document.querySelector("#contracts tbody");
  body.replaceChildren();
  for (const row of found.slice(first, first + PAGE)) {
    const line = body.insertRow();
    for (const head of heads) {
      const cell = line.insertCell();
      const value = row[head.dataset.key];
      cell.className = head.className;
      if (head.dataset.key === "frequency") cell.title = row.spread ?? "";
      if (head.dataset.key === "flight") cell.append(schedule(row));
      else cell.textContent = value == null ? "" : formats[head.dataset.key]?.format(value) ?? value;
    }
  }
  const range = `${whole.format(first + 1)}–${whole.format(first + body.rows.length)}`;
  byId("count").textContent = found.length ? `${range} of ${whole.format(found.length)}` : "No contract matches";
  byId("back").disabled = first === 0;
  byId("next").disabled = first + PAGE >= found.length;
}

function goTo(row) {
  first = row;
  show();
}

for (const head of heads) {
  head.onclick = () => {
    const key = head.dataset.key;
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heads) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((a, b) => (a[key] == null) - (b[key] == null) || sign * ((a[key] > b[key]) - (a[key] < b[key])));
    goTo(0);
  };
}
byId("search").oninput = () => goTo(0);
byId("back").onclick = () => goTo(first - PAGE);
byId("next").onclick = () => goTo(first + PAGE);
show();
