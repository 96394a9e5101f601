// Two corrections to the theme's search, made on the messages to and from its worker.

// The search reads a leading "-" as "without", and splits --time-limit into two common words. So a
// flag is asked for as all of its words, on the page that is tagged "flags".
function withFlagsAsWords(query) {
  const asWords = (_, flag) => ` +flags +${flag.split("-").filter(Boolean).join(" +")}*`;
  return query.replace(/(?:^|\s)--(\w[\w-]*)/g, asWords).trim();
}

// The search adds up the hits on a page, so a long page can outrank the very heading that was asked
// for. `pages` holds a list of hits for each page. Such a heading, and its page, move to the front.
// A page whose title ends in the phrase that was asked for goes before any section.
function putHeadingFirst(pages, query) {
  const words = (text) => text.replace(/<[^>]*>/g, "").toLowerCase().match(/\w+/g) ?? [];
  const singular = (text) => words(text).map((word) => word.replace(/s$/, "")).join(" ");
  const isAskedFor = (hit) => singular(hit.title) === singular(query);
  const isPageAskedFor = (hit) =>
    !hit.location.includes("#") && ` ${singular(hit.title)}`.endsWith(` ${singular(query)}`);
  const isPhrase = /\w\s+\w/.test(query);
  const test = isPhrase && pages.flat().some(isPageAskedFor) ? isPageAskedFor : isAskedFor;
  const place = pages.findIndex((hits) => hits.some(test));
  if (place < 0) return;
  const [hits] = pages.splice(place, 1);
  hits.find(test).score = Math.max(...hits.map((hit) => hit.score)) + 1;
  pages.unshift(hits.sort((one, other) => other.score - one.score));
}

let latestQuery = "";

// The theme hears the worker first, and is then told the answer again in the better order.
function onAnswer(event) {
  if (!event.isTrusted || !event.data?.data?.items) return;
  putHeadingFirst(event.data.data.items, latestQuery);
  this.dispatchEvent(new MessageEvent("message", { data: event.data }));
}

const post = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message, ...rest) {
  if (typeof message?.data === "string") {
    latestQuery = withFlagsAsWords(message.data).replace(/^dp\./, "decpomdp_envs.");
    message = { ...message, data: latestQuery };
    this.addEventListener("message", onAnswer);
  }
  return post.call(this, message, ...rest);
};
