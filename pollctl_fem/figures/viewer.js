// Colours the grey images of viewer.py, for the time that the slider shows.
const data = JSON.parse(document.getElementById("data").textContent);
const slider = document.getElementById("time");
const rescale = document.getElementById("rescale");
const short = (x) => String(Number(x.toPrecision(3)));

async function paint(canvas, frame, palette, [low, high], isCurrent) {
  const image = new Image();
  await new Promise((loaded) => {
    image.onload = loaded;
    image.src = "data:image/png;base64," + frame.png;
  });
  if (!isCurrent()) return;
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(image, 0, 0);
  const pixels = context.getImageData(0, 0, canvas.width, canvas.height);
  for (let i = 0; i < pixels.data.length; i += 4) {
    const level = pixels.data[i];
    const value = frame.low + ((level - 1) / 254) * (frame.high - frame.low);
    const shade = Math.min(255, Math.max(0, Math.round((255 * (value - low)) / (high - low))));
    pixels.data.set(palette[shade], i);
    pixels.data[i + 3] = level ? 255 : 0;
  }
  context.putImageData(pixels, 0, 0);
}

let latest = 0;
async function show() {
  const step = Number(slider.value);
  const request = ++latest;
  const times = new Set(data.runs.map((run) => short(run.times[step])));
  document.getElementById("clock").textContent = "t = " + [...times].join(", ");
  const painting = [];
  for (const panel of document.querySelectorAll("[data-field]")) {
    const name = panel.dataset.field;
    const field = data.fields[name];
    const scale = rescale.checked ? field.byTime[step] : field.overall;
    const stops = field.palette.filter((_, i) => i % 15 === 0).map((rgb) => `rgb(${rgb})`);
    panel.querySelector(".bar").style.background = `linear-gradient(to right, ${stops})`;
    panel.querySelector(".low").textContent = short(scale[0]);
    panel.querySelector(".high").textContent = short(scale[1]);
    panel.querySelectorAll("canvas").forEach((canvas, r) => {
      const frame = data.runs[r].frames[name][step];
      painting.push(paint(canvas, frame, field.palette, scale, () => request === latest));
    });
  }
  await Promise.all(painting);
  if (request === latest) document.body.dataset.shown = step;
}

slider.addEventListener("input", show);
rescale.addEventListener("input", show);
show();
