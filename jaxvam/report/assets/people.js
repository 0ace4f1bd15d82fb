// The reader's views: everyone, one place, one teacher. The address's fragment says which.
// `tiers` has those who are rated, here called teachers whatever they are, and then their places.
(function setUpPeople() {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("people").textContent);
  const { tiers, words } = data;
  const { audience, title, alarm } = document.body.dataset;
  const [teachers, ...places] = tiers;
  const firstTitle = document.title;
  tiers.forEach((tier, n) => {
    tier.names ??= tier.ids;
    tier.inner = tiers[n - 1];
    tier.outer = tiers[n + 1];
    tier.listedIn = tier.ids.map(() => []);
    (tier.places ?? tier.staff)?.forEach((listed, place) => listed.forEach((one) => tier.inner.listedIn[one].push(place)));
  });
  // An address holds an ID, so that it means one person in every file.
  const spelt = (id) => id.replace(/\p{Surrogate}/gu, "\ufffd");
  const addressOf = (tier, n) => `#${tier.kind}-${encodeURIComponent(spelt(tier.ids[n]))}`;
  const upperFirst = (text) => text[0].toUpperCase() + text.slice(1);
  const titleOf = (tier, n) => `${upperFirst(tier.word)} ${tier.names[n]}`;
  const placesOf = (tier, n) => tier.listedIn[n].map((place) => tier.outer.names[place]);
  const inOrder = (rows, tier) => [...rows].sort((a, b) => compareNames(tier.names[a], tier.names[b]));
  const signed = (value, rating) => (value > 0 ? "+" : "") + fixed(value, rating.decimals ?? data.decimals);
  const estimateOf = (rating) => signed(rating.estimate, rating);
  const range = (rating) => `${signed(rating.lower, rating)} to\u00a0${signed(rating.upper, rating)}`;
  const levelOf = (rating) => data.levels[rating.level - 1] ?? data.withheld;
  const isShown = (rating) => rating.estimate !== null;
  const reachOf = (ratings) =>
    ratings.filter(isShown).reduce((most, r) => Math.max(most, -r.lower, r.upper), 10 ** -data.decimals);

  // A teacher's or a place's rows of a table, which is in the order of its owners.
  function rowsOf(table, owner) {
    if (!table) return [];
    let [first, last] = [0, table.owner.length];
    while (first < last) {
      const middle = (first + last) >> 1;
      [first, last] = table.owner[middle] < owner ? [middle + 1, last] : [first, middle];
    }
    const { labels, ...columns } = table;
    const rows = [];
    for (let n = first; table.owner[n] === owner; n++) {
      const cell = (key) => (labels[key] ? labels[key][columns[key][n]] : columns[key][n]);
      rows.push(Object.fromEntries(Object.keys(columns).map((key) => [key, cell(key)])));
    }
    return rows;
  }
  const overall = (tier, n) => rowsOf(tier.overall, n)[0] ?? { estimate: null, reason: data.unrated };
  const leftIn = (rating) => (rating.leftIn ? `${words.last} ${rating.leftIn}` : "");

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
      append(line, "td", `Not shown: ${rating.reason}`, "suppressed").colSpan = reach ? 6 : 5;
      return line;
    }
    append(line, "td", count(rating.n_students));
    append(line, "td", rating.n_years, "optional");
    append(line, "td", estimateOf(rating));
    append(line, "td", range(rating));
    append(line, "td", [rating.level, levelOf(rating).short].filter(Boolean).join(", "), levelOf(rating).tone);
    if (rating.step) append(line.cells[0], "small", `rounded to the nearest ${rating.step}, to keep a small ${words.group} private`);
    if (reach) drawInterval(append(line, "td", "", "optional"), rating, reach);
    return line;
  }

  // Those who have left are listed too, so a row says when that was.
  function linkedRow(tier, n, reach) {
    const rating = overall(tier, n);
    const line = ratingRow(tier.names[n], addressOf(tier, n), rating, reach);
    if (!reach && tier.listedIn[n].length) append(line.cells[0], "small", placesOf(tier, n).join(", "));
    if (leftIn(rating)) append(line.cells[0], "small", leftIn(rating), "former");
    return line;
  }

  // The tally has those that are not shown, and then each level's teachers.
  function tallyRow(name, address, [hidden, ...tally], asShares) {
    const line = startRow(name, address);
    const total = tally.reduce((sum, n) => sum + n, hidden);
    append(line, "td", count(total));
    for (const n of [...tally, hidden]) {
      const cell = append(line, "td", count(n));
      if (asShares && total) append(cell, "small", `${Math.round((100 * n) / total)}%`);
    }
    return line;
  }

  function tallyOf(tier, place) {
    const tally = Array(data.levels.length + 1).fill(0);
    for (const teacher of tier.staff[place]) tally[overall(teachers, teacher).level ?? 0]++;
    return tally;
  }

  function placeRow(tier, place) {
    const line = tallyRow(tier.names[place], addressOf(tier, place), tallyOf(tier, place));
    const rating = overall(tier, place);
    if (isShown(rating)) append(line.cells[0], "small", `rating ${rating.step ? "about " : ""}${estimateOf(rating)}, ${levelOf(rating).short}`);
    return line;
  }

  // A reason is too long for a cell, so it stands beneath, under its position in `reasons`.
  function yearTable(points, reasons) {
    const table = byId("year-table").content.firstElementChild.cloneNode(true);
    for (const point of points) {
      const line = table.tBodies[0].appendChild(startRow(point.year));
      if (isShown(point)) {
        append(line, "td", point.isForecast ? "forecast" : count(point.n_students));
        for (const text of [estimateOf(point), range(point)]) append(line, "td", text);
      } else append(line, "td", `not shown (${reasons.indexOf(point.reason) + 1})`, "suppressed").colSpan = 3;
    }
    return table;
  }

  function fillYears(section, teacher) {
    const years = rowsOf(data.byYear, teacher);
    const forecasts = rowsOf(data.forecast, teacher).filter(isShown).map((row) => ({ ...row, isForecast: true }));
    const reach = reachOf([...years, ...forecasts]);
    const reasons = [...new Set(years.map((row) => row.reason).filter(Boolean))];
    const inWords = (point) => `${point.year}${point.isForecast ? ", forecast" : ""}: ${estimateOf(point)}, from ${range(point)}`;
    section.querySelector(".years").replaceChildren();
    for (const subject of new Set(years.map((row) => row.subject))) {
      const points = [...years, ...forecasts].filter((row) => row.subject === subject);
      const figure = append(section.querySelector(".years"), "figure");
      if (subject !== undefined) append(figure, "figcaption", subject);
      const shown = points.filter(isShown).map(inWords).join("; ");
      if (shown) drawYears(figure, points, reach, `Effects by year${subject ? ` in ${subject}` : ""}. ${shown}.`);
      figure.append(yearTable(points, reasons));
    }
    section.querySelector(".with-plot").hidden = !section.querySelector("svg");
    section.querySelector(".with-forecast").hidden = !forecasts.length;
    section.querySelector(".footnotes").textContent = reasons.map((reason, n) => `(${n + 1}) ${upperFirst(reason)}.`).join(" ");
    section.hidden = false;
  }

  function sheet(teacher) {
    const page = byId("sheet")?.content.firstElementChild.cloneNode(true) ?? document.querySelector(".sheet");
    const find = (selector) => page.querySelector(selector);
    const rating = overall(teachers, teacher);
    const where = placesOf(teachers, teacher).join(", ");
    find(".name").textContent = teachers.names[teacher];
    find(".whereabouts").textContent = [where && `${upperFirst(teachers.outer.word)} ${where}`, leftIn(rating)].filter(Boolean).join("; ");
    find(".whereabouts").hidden = !find(".whereabouts").textContent;
    find(isShown(rating) ? ".unrated" : ".rated")?.remove();
    const fields = !isShown(rating) ? rating : {
      estimate: estimateOf(rating),
      range: range(rating),
      level: rating.level ? `Level ${rating.level} of ${data.levels.length}` : "No level",
      meaning: levelOf(rating).meaning,
      verdict: data.verdicts[rating.verdict + 1],
      students: counted(rating.n_students, "scored student"),
      years: counted(rating.n_years, "year"),
    };
    for (const field of page.querySelectorAll("[data-field]")) field.textContent = fields[field.dataset.field];
    if (!isShown(rating)) return page;

    find(".headline").classList.add(...levelOf(rating).tone.split(" "));
    fillYears(find(".by-year"), teacher);
    const parts = rowsOf(data.byGrade, teacher);
    const taught = ({ subject, grade }) => [subject, grade && `grade\u00a0${grade}`].filter(Boolean).join(", ");
    find(".parts tbody").replaceChildren(...parts.map((part) => ratingRow(taught(part), null, part)));
    find(".parts").hidden = parts.length < 2;
    if (parts.length === 1 && taught(parts[0])) find(".taught").textContent = ` (${taught(parts[0])})`;
    return page;
  }

  function showPlace(view, tier, place) {
    const find = (selector) => view.querySelector(selector);
    const fill = (selector, rows) => find(`${selector} tbody`).replaceChildren(...rows);
    const list = (selector, inner, members) => {
      const reach = reachOf(members.map((n) => overall(inner, n)));
      fill(selector, members.map((n) => linkedRow(inner, n, reach)));
    };
    const staff = tier.staff[place];
    const nFormer = staff.filter((teacher) => overall(teachers, teacher).leftIn).length;
    find(".name").textContent = tier.names[place];
    find(".size").textContent = counted(staff.length, words.one);
    find(".n-former").textContent = nFormer ? `; ${count(nFormer)} of them had no students in the last year` : "";

    const common = rowsOf(tier.common, place).map((row) => ratingRow("Common to all", null, row));
    const whole = startRow(upperFirst(words.whole));
    append(whole, "td", data.whole.n_students === null ? "" : count(data.whole.n_students));
    append(whole, "td", "", "optional");
    append(whole, "td", "0");
    append(whole, "td", "the average, by definition", "suppressed").colSpan = 2;
    find(".with-common").hidden = !common.length;
    fill(".own", [ratingRow(common.length ? `Its ${words.many}` : titleOf(tier, place), null, overall(tier, place)), ...common, whole]);
    fill(".tally", [tallyRow("Here", null, tallyOf(tier, place), true), tallyRow(upperFirst(words.whole), null, data.whole.levels, true)]);

    // A district lists its schools, and only those teachers whom none of them lists.
    const inSchools = new Set(tier.places?.[place].flatMap((school) => tier.inner.staff[school]));
    sheetsToPrint = inOrder(staff.filter((teacher) => !inSchools.has(teacher)), teachers);
    if (tier.places) list(".inner", tier.inner, inOrder(tier.places[place], tier.inner));
    list(".staff", teachers, sheetsToPrint);
    find(".staff").hidden = !sheetsToPrint.length;
  }

  function show(tier, n) {
    const view = byId(`${tier.kind}-view`);
    if (tier === teachers) view.querySelector(".sheets").replaceChildren(sheet(n));
    else showPlace(view, tier, n);
    const links = view.querySelector(".outer");
    links.replaceChildren();
    for (const place of tier.listedIn[n]) append(links, "a", titleOf(tier.outer, place)).href = addressOf(tier.outer, place);
    return view;
  }

  // Returns a tier and a position in it, or no tier for the view of everyone.
  function wantedView() {
    const [, kind, written] = location.hash.match(/^#(district|school|teacher)-(.*)$/) ?? [];
    let id = written;
    try {
      id = decodeURIComponent(written);
    } catch {} // a stray % stands for itself
    const tierOf = (wanted) => tiers.find((tier) => tier.kind === wanted);
    const n = tierOf(kind)?.ids.findIndex((each) => spelt(each) === id) ?? -1;
    byId("lost").hidden = !kind || n >= 0;
    byId("lost").textContent = kind && n < 0 ? `This page has no ${kind} with the ID “${id}”.` : "";
    return n < 0 ? [tierOf(audience), 0] : [tierOf(kind), n];
  }

  let sheetsToPrint = [];
  let [current, leftEveryoneBy] = [];
  function route() {
    const [[tier, n], before] = [wantedView(), current];
    sheetsToPrint = [];
    current = tier ? show(tier, n) : byId("everyone-view");
    document.title = tier ? `${alarm}${titleOf(tier, n)} – ${title}` : firstTitle;
    for (const view of document.querySelectorAll(".view")) view.hidden = view !== current;
    if (before === current && !tier) return;
    // Rows are made anew, so the keyboard's place is found again by the link's address.
    const leftBy = history.state?.leftBy ?? (tier ? undefined : leftEveryoneBy);
    const origin = [...current.querySelectorAll("a")].find((link) => link.getAttribute("href") === leftBy);
    if (origin && before) return origin.focus();
    if (!before) return;
    scrollTo(0, 0);
    current.querySelector("h2").focus({ preventScroll: true });
  }

  addEventListener("click", ({ target }) => {
    const leftBy = target.closest?.("a")?.getAttribute("href");
    if (!leftBy) return;
    history.replaceState({ leftBy }, "");
    if (current.id === "everyone-view") leftEveryoneBy = leftBy;
  });
  for (const tier of tiers) {
    const section = document.querySelector(`#${tier.kind}s.people`);
    if (!section) continue;
    const fields = (n) => [[tier.word, tier.names[n]], ...placesOf(tier, n).map((name) => [tier.outer.word, name])];
    const tableRow = (n) => (places.includes(tier) ? placeRow(tier, n) : linkedRow(tier, n));
    pagedTable(section, tier.names.length, tableRow, fields)(inOrder(tier.names.keys(), tier));
  }
  for (const button of document.querySelectorAll("button.print")) button.addEventListener("click", () => print());
  const printed = () => (current.matches(".place") ? current.querySelector(".sheets") : null);
  addEventListener("beforeprint", () => printed()?.replaceChildren(...sheetsToPrint.map(sheet)));
  addEventListener("afterprint", () => printed()?.replaceChildren());
  addEventListener("hashchange", route);
  route();
})();
