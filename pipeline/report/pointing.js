// Under each map, name the part that is nearest to the pointer. A finger is wider than a line.
for (const map of document.querySelectorAll("svg.map:has(title)")) {
  const parts = [...map.querySelectorAll("title")].map((title) => {
    const part = title.parentNode;
    const place = part.transform.baseVal.length && part.transform.baseVal[0].matrix;
    const ends = place ? [place.e, place.f, place.e, place.f] : ["x1", "y1", "x2", "y2"].map((end) => part[end].baseVal.value);
    return { text: title.textContent, ends, lead: place ? 4 : 0 };
  });
  const words = document.createElement("output");
  const mark = document.createElementNS(map.namespaceURI, "path");
  const hint = "Point at the map for a name and its figures.";
  words.className = "pointed";
  words.value = hint;
  mark.setAttribute("class", "pointed");
  map.prepend(mark);
  map.parentNode.after(words);

  const distance = ({ ends: [x0, y0, x1, y1], lead }, { x, y }) => {
    const along = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2 || 1);
    const share = Math.min(Math.max(along, 0), 1);
    return Math.hypot(x0 + share * (x1 - x0) - x, y0 + share * (y1 - y0) - y) - lead;
  };
  const show = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    const nearest = parts.reduce((one, other) => (distance(other, at) <= distance(one, at) ? other : one));
    const [x0, y0, x1, y1] = nearest.ends;
    const isNear = distance(nearest, at) < 25;
    words.value = isNear ? nearest.text : hint;
    mark.setAttribute("d", isNear ? `M${x0} ${y0}L${x1} ${y1}` : "");
  };
  map.addEventListener("pointermove", show);
  map.addEventListener("pointerdown", show);
}
