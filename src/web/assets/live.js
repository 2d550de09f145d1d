// @ts-check
// Keeps a page current, counts down, and keeps a tap from a button that has just moved. Every page works without this, as of the time at its foot.
"use strict";

const body = document.body;
const live = document.getElementById("live");
/** How long past its time an update may be, before the page is taken to be out of date. */
const GRACE = 10_000;
const RETRY = 2_000;
const [navigation] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType("navigation"));
/** When the request was sent that the page's content came from. */
let readAt = Date.now() - performance.now() + (navigation?.requestStart ?? 0);
/** How far the server's clock is ahead of this one. */
let ahead = Number(body.dataset.now) - readAt;
/** How long the last update took. */
let took = Date.now() - readAt;
/** The lesser of the last two, since one slow update does not make a page costly. */
let cost = 0;
let updating = false;
let triedAt = Date.now();

/** @param {string} name @param {string} value */
function keep(name, value) {
  const secure = location.protocol === "https:" ? "; Secure" : "";
  document.cookie = `${name}=${value}; Path=/; Max-Age=31536000; SameSite=Lax${secure}`;
}

/** A page that is costly to make is asked for less often. @returns {number} */
function interval() {
  return Math.max(Number(live?.dataset.seconds) * 1000, 10 * Math.min(cost, 3000));
}

/** The two largest units, as `sad` prints them. @param {number} seconds @returns {string} */
function inWords(seconds) {
  const numbers = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const first = numbers.findIndex((number) => number > 0);
  return numbers.map((number, place) => (number > 0 && place < first + 2 ? number + "dhms"[place] : "")).join(" ").trim();
}

function countDown() {
  for (const time of document.querySelectorAll("time")) {
    const left = Math.round((Number(time.dataset.end) - Date.now() - ahead) / 1000);
    time.textContent = left > 0 ? `${inWords(left)} left` : "due to end";
    time.className = left > 0 ? "state good" : "state waits";
  }
}

/** Hides what may no longer be true, and says why. With no reason, shows it again. @param {string} reason */
function doubt(reason) {
  const banner = document.getElementById("connection");
  body.toggleAttribute("data-stale", reason !== "");
  if (banner && banner.textContent !== reason) {
    banner.textContent = reason;
    banner.className = reason ? "notice bad" : "";
  }
}

/**
 * Makes `old` like `fresh` with few changes, so that the focus and what has been typed stay.
 * @param {Node} old @param {Node} fresh
 */
function morph(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.hasAttribute("data-keep")) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  /** @param {Node} node @returns {string} */
  const id = (node) => (node instanceof Element ? node.id : "");
  const rest = [...old.childNodes];
  for (const child of [...fresh.childNodes]) {
    const place = rest.findIndex((it, index) => id(it) === id(child) && it.nodeName === child.nodeName && (id(it) !== "" || index === 0));
    if (place < 0) {
      old.insertBefore(child, rest[0] ?? null);
      continue;
    }
    rest.splice(0, place).forEach((gone) => gone.remove());
    morph(rest.splice(0, 1)[0], child);
  }
  rest.forEach((gone) => gone.remove());
}

/** @param {HTMLElement} shown */
async function update(shown) {
  const began = Date.now();
  updating = true;
  try {
    const response = await fetch(shown.dataset.address ?? "", { redirect: "manual", signal: AbortSignal.timeout(2 * GRACE + 4 * took) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.getElementById("live");
    if (!fresh) {
      const isLoggedOut = response.type === "opaqueredirect" || response.status === 401 || response.status === 403;
      const fallback = isLoggedOut ? "Your login has expired. Load the page again." : "The connection is lost. Trying again…";
      return doubt(page.getElementById("problem")?.textContent ?? fallback);
    }
    if (fresh.dataset.state !== shown.dataset.state) document.getElementById("done")?.remove();
    morph(shown, fresh);
    for (const name of ["as-of", "user"]) {
      const [old, now] = [document.getElementById(name), page.getElementById(name)];
      if (old && now) morph(old, now);
    }
    document.title = page.title;
    cost = Math.min(took, Date.now() - began);
    [ahead, readAt, took] = [Number(page.body.dataset.now) - began, began, Date.now() - began];
    countDown();
    doubt("");
  } catch (error) {
    // The next try gets longer, in case the page is only slow.
    if (error instanceof DOMException && error.name === "TimeoutError") took = Math.min(Date.now() - began, 30_000);
    doubt("The connection is lost. Trying again…");
  } finally {
    [updating, triedAt] = [false, Date.now()];
  }
}

function tick() {
  if (!live || document.hidden) return;
  countDown();
  const isOld = Math.abs(Date.now() - readAt) > interval() + GRACE + 3 * Math.min(cost, 10_000);
  if (isOld && !body.hasAttribute("data-stale")) doubt("This page is out of date. Trying to connect…");
  if (!updating && Math.abs(Date.now() - triedAt) >= (body.hasAttribute("data-stale") ? RETRY : interval())) update(live);
}

/** Where each button that changes access was on the screen. @type {WeakMap<Element, number>} */
const tops = new WeakMap();

/**
 * A tap that was aimed at something else must not land on a button that has slid under it. The style sheet has a button
 * take no tap while its animation runs, and this starts that again.
 * @param {"all" | "moved" | "none"} which
 */
function hold(which) {
  for (const button of document.querySelectorAll("form[method=post] button")) {
    const top = button.getBoundingClientRect().top;
    const hasMoved = Math.abs(top - (tops.get(button) ?? top)) > 2;
    if (which === "all" || (which === "moved" && hasMoved)) {
      button.setAttribute("data-moved", "");
      // Reading a size makes the browser see that the animation is off.
      button.getBoundingClientRect();
      button.removeAttribute("data-moved");
    }
    tops.set(button, top);
  }
}

const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
if (body.dataset.zone) {
  keep("sad-zone", zone);
  if (body.dataset.zone !== zone) triedAt = 0;
}
if (body.dataset.namespaces) keep("sad-namespaces", body.dataset.namespaces);
// So that loading a page again does not send its form again.
if (live) history.replaceState(null, "", location.href);

addEventListener("submit", (event) => {
  if (!(event.target instanceof HTMLFormElement) || event.target.getAttribute("method") !== "post") return;
  const form = event.target;
  if (form.hasAttribute("aria-busy")) return event.preventDefault();
  form.setAttribute("aria-busy", "true");
  // A post that never leaves must not lock the form.
  setTimeout(() => form.removeAttribute("aria-busy"), GRACE);
});
new MutationObserver((changes) => {
  hold(changes.some((change) => change.attributeName === "data-stale") ? "all" : "moved");
}).observe(body, { subtree: true, childList: true, characterData: true, attributeFilter: ["open", "data-stale"] });
// Whoever scrolls knows where things have gone.
addEventListener("scroll", () => hold("none"), { passive: true });
addEventListener("resize", () => hold("moved"));
addEventListener("pageshow", (event) => hold(event.persisted ? "all" : "none"));
hold("none");
addEventListener("pageshow", tick);
document.addEventListener("visibilitychange", tick);
setInterval(tick, 500);
tick();
