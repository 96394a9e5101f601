// The search reads a leading "-" as "without", so a flag such as --time-limit would find nothing.
const post = Worker.prototype.postMessage;
Worker.prototype.postMessage = function (message, ...rest) {
  if (typeof message?.data === "string") {
    message = { ...message, data: message.data.replace(/(^|\s)--/g, "$1") };
  }
  return post.call(this, message, ...rest);
};
