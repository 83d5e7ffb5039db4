// Lets the curves be read by pointer and by keyboard, and chooses among those of several types.
"use strict";

(() => {
  const charts = [...document.querySelectorAll(".chart")];

  for (const chart of charts) {
    const readings = JSON.parse(chart.dataset.readings);
    const plot = chart.querySelector(".plot");
    const cursor = chart.querySelector(".cursor");
    const reading = chart.querySelector(".reading");
    let position = Number(chart.dataset.peak);

    const read = (wanted) => {
      position = Math.min(Math.max(wanted, 0), readings.length - 1);
      const x = `${(100 * (position + 0.5)) / readings.length}%`;
      cursor.setAttribute("x1", x);
      cursor.setAttribute("x2", x);
      cursor.removeAttribute("hidden");
      reading.textContent = readings[position];
    };
    const readAtPointer = (event) => {
      const box = plot.getBoundingClientRect();
      read(Math.floor((readings.length * (event.clientX - box.left)) / box.width));
    };

    plot.tabIndex = 0;
    plot.addEventListener("pointermove", readAtPointer);
    plot.addEventListener("pointerdown", readAtPointer);
    plot.addEventListener("focus", () => read(position));
    plot.addEventListener("keydown", (event) => {
      const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      // A hundred presses cross the longest curve.
      if (direction) read(position + direction * Math.ceil(readings.length / 100));
    });
    reading.hidden = false;
  }

  const menu = document.getElementById("curve-type");
  if (menu) {
    const choose = () => charts.forEach((chart, i) => (chart.hidden = i !== menu.selectedIndex));
    menu.addEventListener("change", choose);
    menu.parentElement.hidden = false;
    choose();
  }
})();
