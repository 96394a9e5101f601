// The search reads a leading "-" as "without", and splits --time-limit into two common words. So a
// flag is asked for as all of its words, on the page that is tagged "flags".
const post = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message, ...rest) {
  if (typeof message?.data === "string") {
    const asWords = (_, flag) => ` +flags +${flag.split("-").filter(Boolean).join(" +")}*`;
    message = { ...message, data: message.data.replace(/(?:^|\s)--(\w[\w-]*)/g, asWords).trim() };
  }
  return post.call(this, message, ...rest);
};
