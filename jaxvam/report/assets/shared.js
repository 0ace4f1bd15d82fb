"use strict";
// Only one page of rows is ever in the document, so that 100,000 teachers stay quick.
const PAGE_ROWS = 25;
const MOST_PRINTED_ROWS = 5000;

const count = (n) => n.toLocaleString("en");
const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
// A limit near zero comes with more decimals, so that it keeps its side.
const decimalsOf = (value) => (value ? Math.min(100, -Number(value.toExponential(0).split("e")[1])) : 0);
const fixed = (value, decimals) => value.toFixed(Math.max(decimals, decimalsOf(value))).replace("-", "−");
const compareNames = new Intl.Collator("en", { numeric: true }).compare;
// Unicode does not take these letters apart into a plain one and a mark.
const PLAIN_LETTERS = { ł: "l", ø: "o", đ: "d", ð: "d", ħ: "h", ı: "i", ŧ: "t", þ: "th", ß: "ss", æ: "ae", œ: "oe" };
const fold = (text) =>
  text.replace(/['‘’ʼ`´]/g, "").normalize("NFKD").toLowerCase().replace(/\p{M}/gu, "").replace(/\p{Pd}/gu, "-")
    .replace(/\p{L}/gu, (letter) => PLAIN_LETTERS[letter] ?? letter);

// Returns the rows that a query finds, in any order of its words. `fieldsOf` gives a row's folded
// fields, each a kind and a text, such as ["school", "lincoln (7)"]. The first is the row's own name.
function rowsFound(query, rows, fieldsOf) {
  const words = query.split(/[\s,]+/).filter(Boolean);
  // Beside other words a number must be whole, or "School 7" would find school 17.
  const tests = words.map((word) => {
    const number = words.length > 1 && /^\d+$/.test(word) && new RegExp(`(?<!\\d)0*${word}(?!\\d)`);
    return ([kind, text]) => (number ? number.test(text) : text.includes(word) || (words.length > 1 && word === kind));
  });
  const inOneField = rows.filter((row) => fieldsOf(row).some((field) => tests.every((test) => test(field))));
  const found = inOneField.length ? inOneField : rows.filter((row) => tests.every((test) => fieldsOf(row).some(test)));
  // An exact match leads, or teacher 7 would be lost among 17, 70 and 107.
  const isExact = (row) => fieldsOf(row)[0][1] === query || fieldsOf(row)[0][1].endsWith(`(${query})`);
  return found.filter(isExact).concat(found.filter((row) => !isExact(row)));
}

// Users' text only ever becomes a text node.
function append(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  if (className) element.className = className;
  return element;
}

// A section's search box, table and pager. Returns the function that gives it its rows.
// `fieldsOf` gives the fields by which a row is found, as `rowsFound` has them before folding.
function pagedTable(section, nRows, tableRow, fieldsOf) {
  const find = (selector) => section.querySelector(selector);
  const [search, status] = [find("input"), find(".status")];
  const folded = [];
  let [rows, filters, matches, page] = [[], [], [], 0];

  function show(first, size) {
    const shown = matches.slice(first, first + size);
    find("tbody").replaceChildren(...shown.map(tableRow));
    const all = (search.value.trim() ? [`“${search.value.trim()}”`] : []).concat(filters);
    const matching = all.length ? ` matching ${all.join(" and ")} (${count(nRows)} in all)` : "";
    status.className = "status";
    status.textContent = shown.length
      ? `Rows ${count(first + 1)} to ${count(first + shown.length)} of ${count(matches.length)}${matching}.`
      : `No rows${matching}.`;
  }

  function turnTo(wanted) {
    const pages = Math.max(1, Math.ceil(matches.length / PAGE_ROWS));
    const [previous, next, focused] = [find(".previous"), find(".next"), document.activeElement];
    page = wanted;
    show(page * PAGE_ROWS, PAGE_ROWS);
    find(".page").textContent = `Page ${count(page + 1)} of ${count(pages)}`;
    previous.parentElement.hidden = pages === 1;
    previous.disabled = page === 0;
    next.disabled = page === pages - 1;
    // A disabled button would lose the keyboard's place.
    if (focused?.disabled) (focused === next ? previous : next).focus();
  }

  function filter() {
    const query = fold(search.value.trim());
    const foldedFields = (row) => (folded[row] ??= fieldsOf(row).map((field) => field.map(fold)));
    matches = query ? rowsFound(query, rows, foldedFields) : rows;
    turnTo(0);
  }

  function showForPrint() {
    if (section.closest("[hidden]")) return;
    show(0, MOST_PRINTED_ROWS);
    if (matches.length > MOST_PRINTED_ROWS) {
      status.className = "status cut";
      status.textContent +=
        ` The other ${count(matches.length - MOST_PRINTED_ROWS)} are not printed.` +
        " To print them, first narrow the table.";
    }
  }

  search.addEventListener("input", filter);
  find(".previous").addEventListener("click", () => turnTo(page - 1));
  find(".next").addEventListener("click", () => turnTo(page + 1));
  addEventListener("beforeprint", showForPrint);
  addEventListener("afterprint", () => turnTo(page));
  return (newRows, newFilters = []) => {
    [rows, filters] = [newRows, newFilters];
    filter();
  };
}
