// Drawing the page whenever its address or its width changes.

function draw() {
  if (STEPS) {
    showTime();
    showLists();
    drawRoute(byId("network-chart"), chartOf.get("0,0"));
  }
  showPlace();
  if (map) showMap();
  showMatrix();
  showRoute();
  offerMore();
}

// A box that scrolls does not always look it, so a button opens it in full.
function offerMore() {
  for (const box of document.querySelectorAll(".tall")) {
    if (box.nextElementSibling?.matches(".more")) box.nextElementSibling.remove();
    if (box.scrollHeight <= box.clientHeight + 1) continue;
    const button = html("button", { class: "more" }, `Show all ${box.querySelector("tbody").rows.length} rows`);
    button.addEventListener("click", () => {
      box.classList.add("whole");
      button.remove();
    });
    box.after(button);
  }
}

// A link that was followed has been drawn anew, so the keyboard goes on from the heading of what it chose.
function reveal(heading, section) {
  const { top, bottom } = heading.getBoundingClientRect(),
    covered = byId("time")?.getBoundingClientRect().height ?? 0;
  if (top < covered || bottom > innerHeight) section.scrollIntoView();
  if (document.activeElement === document.body) heading.focus({ preventScroll: true });
}

function follow() {
  const before = written;
  readAddress();
  byId("matches").replaceChildren();
  draw();
  if (written.place && written.place !== before.place) reveal(byId("place-name"), byId("where"));
  else if (written.route && written.route !== before.route && !byId("ends").parentNode.contains(document.activeElement))
    reveal(byId("route-name"), byId("route"));
}

function sectionButton(heading) {
  const button = html("button", {}, heading.dataset.section);
  button.addEventListener("click", () => {
    heading.scrollIntoView();
    filled(heading, { tabindex: -1 }, []).focus({ preventScroll: true });
  });
  return button;
}

document.querySelector("nav").append(...[...document.querySelectorAll("[data-section]")].map(sectionButton));
if (STEPS) startTime();
if (map) startMap();
startSearch();
startRoutes();
follow();
window.addEventListener("hashchange", follow);

let drawnWidth = innerWidth; // a phone's height changes as it scrolls
window.addEventListener("resize", () => {
  if (innerWidth !== drawnWidth) draw();
  drawnWidth = innerWidth;
});
