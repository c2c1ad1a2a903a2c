// A small virtual DOM. `h` describes an element as a plain value, and `patch` makes the document
// match a tree of such values. Existing elements are reused, so a page that is redrawn every
// second loses no focus, selection or typing.
// A string only ever becomes a text node or an attribute's value, and never markup.

const SVG = new Set(["svg", "path", "rect", "title"]);
const PROPERTIES = new Set(["checked", "selected"]);
const drawn = new WeakMap();

/** Describes an element. A false or null child keeps its place, so its siblings stay reusable. */
export function h(tag, attributes, ...children) {
  return { tag, attributes: attributes ?? {}, children: children.flat(Infinity) };
}

export function patch(parent, children) {
  children.forEach((child, index) => {
    let node = parent.childNodes[index];
    if (!node) {
      node = parent.appendChild(create(child));
    } else if (kindOf(child) !== kindOf(drawn.get(node))) {
      const old = node;
      old.replaceWith((node = create(child)));
    }
    update(node, child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function kindOf(child) {
  if (child?.tag) return `<${child.tag} ${child.attributes.key ?? ""}`;
  return typeof child === "string" || typeof child === "number" ? "text" : "nothing";
}

function create(child) {
  if (SVG.has(child?.tag)) return document.createElementNS("http://www.w3.org/2000/svg", child.tag);
  if (child?.tag) return document.createElement(child.tag);
  return kindOf(child) === "text" ? document.createTextNode("") : document.createComment("");
}

function update(node, child) {
  const before = drawn.get(node);
  drawn.set(node, child);
  if (child?.tag) {
    for (const name of Object.keys({ ...before?.attributes, ...child.attributes })) {
      const value = child.attributes[name];
      if (name !== "key" && value !== before?.attributes[name]) set(node, name, value);
    }
    patch(node, child.children);
  } else if (kindOf(child) === "text" && child !== before) {
    node.data = child;
  }
}

function set(element, name, value) {
  if (name.startsWith("on") || PROPERTIES.has(name)) element[name] = value ?? null;
  else if (value === false || value == null) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}
