"use strict";
// Only one page of rows is ever in the document, so that 100,000 teachers stay quick.
const PAGE_ROWS = 25;
const MOST_PRINTED_ROWS = 5000;
const VERDICTS = ["below", "unclear", "above"];

const count = (n) => n.toLocaleString("en");
const compareNames = new Intl.Collator("en", { numeric: true }).compare;
const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

function setUp(section) {
  const find = (selector) => section.querySelector(selector);
  const data = JSON.parse(find("script").textContent);
  const [search, status] = [find("input"), find(".status")];
  const menus = [...section.querySelectorAll("select")];
  const chosenMenus = () => menus.filter((menu) => menu.value);
  const headers = section.querySelectorAll("th[data-key]");
  const everyRow = data.name
    .map((_, row) => row)
    .sort((a, b) => data.year[a] - data.year[b] || compareNames(data.name[a], data.name[b]));
  let order = everyRow;
  let matches = order;
  let page = 0;
  let folded;

  const number = (value) => (value === null ? "" : value.toFixed(data.decimals).replace("-", "−"));

  function tableRow(row) {
    const line = document.createElement("tr");
    const add = (text, tag = "td") => {
      const cell = line.appendChild(document.createElement(tag));
      cell.textContent = text;
      return cell;
    };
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

  function show(first, size) {
    const rows = matches.slice(first, first + size);
    find("tbody").replaceChildren(...rows.map(tableRow));
    const filters = [];
    if (search.value.trim()) filters.push(`“${search.value.trim()}”`);
    for (const { name, value } of chosenMenus()) filters.push(`${name} ${data.labels[name][value]}`);
    const matching = filters.length ? ` matching ${filters.join(" and ")}` : "";
    const whole = filters.length ? ` (${count(everyRow.length)} in all)` : "";
    status.className = "status";
    status.textContent = rows.length
      ? `Rows ${count(first + 1)} to ${count(first + rows.length)} of ${count(matches.length)}${matching}${whole}.`
      : `No rows${matching}${whole}.`;
  }

  function turnTo(wanted) {
    const pages = Math.max(1, Math.ceil(matches.length / PAGE_ROWS));
    page = wanted;
    show(page * PAGE_ROWS, PAGE_ROWS);
    find(".page").textContent = `Page ${count(page + 1)} of ${count(pages)}`;
    find(".previous").disabled = page === 0;
    find(".next").disabled = page === pages - 1;
  }

  function filter() {
    const query = fold(search.value.trim());
    matches = order;
    for (const { name, value } of chosenMenus()) {
      matches = matches.filter((row) => data[name][row] === Number(value));
    }
    if (query) {
      folded ??= data.name.map(fold);
      // An exact match leads, or teacher 7 would be lost among 17, 70 and 107.
      const found = matches.filter((row) => folded[row].includes(query));
      const exact = found.filter((row) => folded[row] === query);
      matches = exact.concat(found.filter((row) => folded[row] !== query));
    }
    turnTo(0);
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

  function showForPrint() {
    show(0, MOST_PRINTED_ROWS);
    if (matches.length > MOST_PRINTED_ROWS) {
      status.className = "status cut";
      status.textContent +=
        ` The other ${count(matches.length - MOST_PRINTED_ROWS)} are not printed.` +
        " To print them, first narrow the table with its menus or a search.";
    }
  }

  for (const menu of menus) {
    data.labels[menu.name].forEach((label, position) => menu.add(new Option(label, position)));
    menu.addEventListener("change", filter);
  }
  search.addEventListener("input", filter);
  headers.forEach((header) => header.addEventListener("click", () => sortBy(header)));
  find(".previous").addEventListener("click", () => turnTo(page - 1));
  find(".next").addEventListener("click", () => turnTo(page + 1));
  addEventListener("beforeprint", showForPrint);
  addEventListener("afterprint", () => turnTo(page));
  filter();
}

document.querySelectorAll(".listing").forEach(setUp);
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
