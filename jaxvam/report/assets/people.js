// The reader's views: the district, one school, one teacher. The address's fragment says which.
const LEVELS = [
  "strong evidence of less growth than with the average teacher",
  "some evidence of less growth than with the average teacher",
  "no clear difference from the average teacher",
  "some evidence of more growth than with the average teacher",
  "strong evidence of more growth than with the average teacher",
];
const SHORT_LEVELS = ["well below", "below", "no clear difference", "above", "well above"];
const VERDICTS_IN_WORDS = [
  "All of that range is below the average.",
  "That range includes the average, so a difference is not certain.",
  "All of that range is above the average.",
];

(function setUpPeople() {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("people").textContent);
  const { audience, least } = document.body.dataset;
  const schoolNames = data.schools.map(([name]) => name);
  const inOrder = (rows, names) => [...rows].sort((a, b) => compareNames(names[a], names[b]));
  const signed = (value) => (value > 0 ? "+" : "") + fixed(value, data.decimals);
  const range = ({ lower, upper }) => `${signed(lower)} to\u00a0${signed(upper)}`;
  const level = (rating) => `${rating.level}, ${SHORT_LEVELS[rating.level - 1]}`;
  const isShown = (rating) => rating !== undefined && rating.estimate !== null;
  const tooFew = (rating) => (rating ? `fewer than ${least} scored students` : "no scored student");
  const whyNot = (rating) => (rating?.noPast ? "no class with earlier scores to measure growth from" : tooFew(rating));
  const reachOf = (ratings) =>
    ratings.filter(isShown).reduce((most, r) => Math.max(most, -r.lower, r.upper), 10 ** -data.decimals);

  // A teacher's rows of a table, which is in the order of the teachers.
  function rowsOf(table, teacher) {
    if (!table) return [];
    let [first, last] = [0, table.teacher.length];
    while (first < last) {
      const middle = (first + last) >> 1;
      [first, last] = table.teacher[middle] < teacher ? [middle + 1, last] : [first, middle];
    }
    const { labels, ...columns } = table;
    const rows = [];
    for (let n = first; table.teacher[n] === teacher; n++) {
      const cell = (key) => (labels[key] ? labels[key][columns[key][n]] : columns[key][n]);
      rows.push(Object.fromEntries(Object.keys(columns).map((key) => [key, cell(key)])));
    }
    return rows;
  }
  const overall = (teacher) => rowsOf(data.overall, teacher)[0];

  // Former teachers are listed too, so a row says when one last taught.
  function withLastYear(teacher) {
    const taught = new Set(rowsOf(data.byYear, teacher).map((row) => row.year));
    const last = data.byYear.labels.year.findLast((year) => taught.has(year));
    return last === undefined ? undefined : { ...overall(teacher), last };
  }

  function startRow(name, address) {
    const line = document.createElement("tr");
    const header = append(line, "th", address ? "" : name);
    header.scope = "row";
    if (address) append(header, "a", name).href = address;
    return line;
  }

  // Wherever a level stands, its interval stands beside it.
  function ratingRow(name, address, rating, reach) {
    const line = startRow(name, address);
    if (!isShown(rating)) {
      append(line, "td", `Not shown: ${whyNot(rating)}`, "suppressed").colSpan = reach ? 6 : 5;
      return line;
    }
    append(line, "td", count(rating.n_students));
    append(line, "td", rating.n_years + (rating.last ? `, to ${rating.last}` : ""), "optional");
    append(line, "td", signed(rating.estimate));
    append(line, "td", range(rating));
    append(line, "td", level(rating), `level level${rating.level}`);
    if (reach) drawInterval(append(line, "td", "", "optional"), rating, reach);
    return line;
  }

  function schoolRow(school) {
    const [name, staff] = data.schools[school];
    const line = startRow(name, `#school-${school}`);
    const levels = staff.map((teacher) => overall(teacher)?.level ?? 0);
    append(line, "td", count(staff.length));
    for (const wanted of [1, 2, 3, 4, 5, 0]) {
      append(line, "td", count(levels.filter((each) => each === wanted).length));
    }
    return line;
  }

  function sheet(teacher) {
    const page = byId("sheet").content.firstElementChild.cloneNode(true);
    const find = (selector) => page.querySelector(selector);
    const keepIf = (isWanted, selector) => isWanted || page.querySelectorAll(selector).forEach((e) => e.remove());
    const [rating, years] = [overall(teacher), rowsOf(data.byYear, teacher)];
    const schools = data.schools.filter(([, staff]) => staff.includes(teacher));
    find(".name").textContent = data.names[teacher];
    find(".where").textContent = schools.map(([name]) => name).join(", ");
    keepIf(schools.length, ".school");
    keepIf(isShown(rating), ".rated");
    keepIf(!isShown(rating), ".unrated");
    if (!isShown(rating)) {
      find(".why").textContent = whyNot(rating);
      return page;
    }
    const fields = {
      estimate: signed(rating.estimate),
      range: range(rating),
      level: `Level ${rating.level} of 5`,
      meaning: LEVELS[rating.level - 1],
      verdict: VERDICTS_IN_WORDS[rating.verdict + 1],
      students: counted(rating.n_students, "scored student"),
      years: counted(rating.n_years, "year"),
    };
    for (const field of page.querySelectorAll("[data-field]")) field.textContent = fields[field.dataset.field];
    find(".headline").classList.add(`level${rating.level}`);

    const forecasts = rowsOf(data.forecast, teacher).filter(isShown);
    const reach = reachOf([...years, ...forecasts]);
    keepIf(forecasts.length, ".with-forecast");
    keepIf(years.some((row) => row.noPast), ".with-no-past");
    for (const subject of new Set(years.map((row) => row.subject))) {
      const own = (rows) => rows.filter((row) => row.subject === subject);
      const points = own(years).map((row) => ({ ...row, label: row.year }));
      points.push(...own(forecasts).map((row) => ({ ...row, label: "next", isForecast: true })));
      const figure = append(find(".years"), "figure");
      if (subject !== undefined) append(figure, "figcaption", subject);
      const inWords = (p) => `${p.label}: ${isShown(p) ? `${signed(p.estimate)}, ${range(p)}` : whyNot(p)}`;
      drawYears(figure, points, reach, signed, points.map(inWords).join("; "));
      for (const row of own(forecasts)) {
        append(figure, "p", `Forecast for a further year: ${signed(row.estimate)} (${range(row)}).`, "quiet");
      }
    }
    const parts = rowsOf(data.byGrade, teacher);
    const title = ({ subject, grade }) => [subject, grade && `grade\u00a0${grade}`].filter(Boolean).join(", ");
    find("tbody").append(...parts.map((part) => ratingRow(title(part), null, part)));
    keepIf(parts.length > 1, ".parts");
    if (parts.length === 1 && title(parts[0])) find(".taught").textContent = ` (${title(parts[0])})`;
    return page;
  }

  function showSchool(school) {
    const [name, staff] = data.schools[school];
    const teachers = inOrder(staff, data.names);
    const reach = reachOf(teachers.map(overall));
    const view = byId("school-view");
    view.querySelector(".name").textContent = name;
    view.querySelector(".size").textContent = counted(staff.length, "teacher");
    view.querySelector("tbody").replaceChildren(
      ...teachers.map((n) => ratingRow(data.names[n], `#teacher-${n}`, withLastYear(n), reach)),
    );
    sheetsToPrint = teachers;
    return view;
  }

  function showTeacher(teacher) {
    const view = byId("teacher-view");
    view.querySelector(".sheets").replaceChildren(sheet(teacher));
    const links = view.querySelector(".schools");
    links?.replaceChildren();
    data.schools.forEach(([name, staff], school) => {
      if (links && staff.includes(teacher)) append(links, "a", `${links.dataset.word} ${name}`).href = `#school-${school}`;
    });
    return view;
  }

  let sheetsToPrint = [];
  let current;
  const leftFrom = new Map();
  function route() {
    const [, kind, number] = location.hash.match(/^#(school|teacher)-(\d+)$/) ?? [];
    const known = { school: schoolNames, teacher: data.names }[kind]?.length > Number(number);
    const [wanted, n] = known ? [kind, Number(number)] : [audience, 0];
    const before = current;
    if (before) leftFrom.set(before, document.activeElement);
    sheetsToPrint = [];
    current = wanted === "district" ? byId("district-view") : { school: showSchool, teacher: showTeacher }[wanted](n);
    for (const view of document.querySelectorAll(".view")) view.hidden = view !== current;
    if (!before || (before === current && wanted === "district")) return;
    const origin = leftFrom.get(current);
    if (wanted === "district" && current.contains(origin)) return origin.focus();
    scrollTo(0, 0);
    current.querySelector("h2").focus({ preventScroll: true });
  }

  if (audience === "district") {
    const everyTeacher = (n) => ratingRow(data.names[n], `#teacher-${n}`, withLastYear(n));
    pagedTable(byId("teachers"), data.names, everyTeacher)(inOrder(data.names.keys(), data.names));
    if (schoolNames.length) pagedTable(byId("schools"), schoolNames, schoolRow)(inOrder(schoolNames.keys(), schoolNames));
  }
  for (const button of document.querySelectorAll("button.print")) button.addEventListener("click", () => print());
  const printed = document.querySelector("#school-view .sheets");
  addEventListener("beforeprint", () => printed?.replaceChildren(...sheetsToPrint.map(sheet)));
  addEventListener("afterprint", () => printed?.replaceChildren());
  addEventListener("hashchange", route);
  route();
})();
