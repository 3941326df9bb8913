import sharp from "sharp";

export async function get_thumbnail() {
  const picture = sharp({ create: { width: 64, height: 32, channels: 3, background: "red" } });
  const { format, width, height } = await sharp(await picture.resize(16).png().toBuffer()).metadata();
  return { format, width, height };
}
