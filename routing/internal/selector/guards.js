// goja counts only calls of JavaScript against its stack limit. These built-ins
// can recurse in Go without one, and Go ends the process when its stack is full.
(tooDeep) => {
  "use strict";
  const { apply } = Reflect;
  const { isArray } = Array;

  // A method that is written here is counted each time that it comes round.
  const Generator = Object.getPrototypeOf(function* () {});
  for (const [owner, name] of [[Error, "toString"], [RegExp, "toString"], [Object, "toLocaleString"], [Generator, "next"]]) {
    const native = owner.prototype[name];
    owner.prototype[name] = function (...args) { return apply(native, this, args); };
  }

  const { parse } = JSON;
  JSON.parse = (value, reviver) => {
    const text = `${value}`;
    if (tooDeep(text)) throw new RangeError("the JSON is nested too deeply");
    return parse(text, reviver);
  };

  // A level at a time, so that the watchdog can end it.
  const { flat } = Array.prototype;
  Array.prototype.flat = function (depth = 1) {
    let result = apply(flat, this, [depth >= 1 ? 1 : 0]);
    while (--depth >= 1 && result.some(isArray)) result = apply(flat, result, []);
    return result;
  };
}
