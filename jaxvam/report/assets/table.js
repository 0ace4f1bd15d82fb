// The statistician’s tables of effects by year.
const VERDICTS = ["below", "unclear", "above"];

function setUp(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  const menus = [...section.querySelectorAll("select")];
  const chosenMenus = () => menus.filter((menu) => menu.value);
  const headers = section.querySelectorAll("th[data-key]");
  const everyRow = data.name
    .map((_, row) => row)
    .sort((a, b) => data.year[a] - data.year[b] || compareNames(data.name[a], data.name[b]));
  const chosenNow = () => menus.map((menu) => menu.value).join();
  let [order, applied] = [everyRow];

  const number = (value) => (value === null ? "" : fixed(value, data.decimals));

  function tableRow(row) {
    const line = document.createElement("tr");
    const add = (text, tag = "td") => append(line, tag, text);
    add(data.name[row], "th").scope = "row";
    for (const { name } of menus) add(data.labels[name][data[name][row]]).className = name;
    if (data.students[row] === null) {
      for (const name of ["", "", "std_error", ""]) add("").className = name;
      add("suppressed").className = "suppressed";
      return line;
    }
    add(count(data.students[row]));
    add(number(data.estimate[row]));
    add(number(data.std_error[row])).className = "std_error";
    add(`${number(data.lower[row])} to\u00a0${number(data.upper[row])}`);
    const verdict = VERDICTS[data.verdict[row] + 1];
    add(verdict).className = verdict;
    return line;
  }

  const places = ["school", "district"].filter((kind) => kind in data.labels);
  const fields = (row) => [[section.dataset.unit, data.name[row]], ...places.map((kind) => [kind, data.labels[kind][data[kind][row]]])];
  const showRows = pagedTable(section, data.name.length, tableRow, fields);

  function filter() {
    const chosen = chosenMenus();
    applied = chosenNow();
    showRows(
      order.filter((row) => chosen.every(({ name, value }) => data[name][row] === Number(value))),
      chosen.map(({ name, value }) => `${name} ${data.labels[name][value]}`),
    );
  }

  function sortBy(header) {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const values = data[header.dataset.key];
    const compare = header.dataset.key === "name" ? compareNames : (a, b) => a - b;
    // Suppressed rows come last in either direction.
    order = everyRow
      .filter((row) => values[row] !== null)
      .sort((a, b) => sign * compare(values[a], values[b]))
      .concat(everyRow.filter((row) => values[row] === null));
    filter();
  }

  for (const menu of menus) {
    data.labels[menu.name].forEach((label, position) => menu.add(new Option(label, position)));
    menu.addEventListener("change", filter);
  }
  headers.forEach((header) => header.addEventListener("click", () => sortBy(header)));
  // After Back, a browser may fill the menus in again, and tells nobody.
  addEventListener("pageshow", () => setTimeout(() => chosenNow() === applied || filter()));
  filter();
}

document.querySelectorAll(".listing").forEach(setUp);
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
